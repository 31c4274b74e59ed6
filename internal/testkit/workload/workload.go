// Package workload runs verified I/O through a front end, for benchmarks and
// end-to-end tests. It remembers what every block should hold, and checks
// every byte that it reads.
package workload

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"time"

	"vhost-dedup/internal/testkit/frontend"
	"vhost-dedup/internal/testkit/pattern"
)

// BlockSize is the unit of all offsets and lengths here.
const BlockSize = pattern.BlockSize

const (
	// MiB is a mebibyte in blocks.
	MiB = 1 << 20 / BlockSize
	// bulkDepth is the depth at which whole volumes are written and read.
	bulkDepth = 8
	// bufferBlocks is the most data that a job may have in flight.
	bufferBlocks = bulkDepth * MiB
)

// A Volume is a disk with a model of its content.
type Volume struct {
	*frontend.Disk
	// Blocks is what each block holds. Jobs that write keep it up to date.
	Blocks []pattern.ID

	buffers []frontend.Buffer // by queue, allocated on first use
}

// Connect attaches to a volume that starts with the given content.
func Connect(socket string, blocks []pattern.ID, o frontend.Options) (*Volume, error) {
	d, err := frontend.Connect(socket, o)
	if err != nil {
		return nil, err
	}
	return &Volume{Disk: d, Blocks: blocks, buffers: make([]frontend.Buffer, len(d.Queues))}, nil
}

// Buffer returns the memory that a queue's jobs use, from its start, unless
// they have a Cache.
func (v *Volume) Buffer(queue int) frontend.Buffer {
	if v.buffers[queue].Bytes == nil {
		v.buffers[queue] = v.RAM.Alloc(bufferBlocks * BlockSize)
	}
	return v.buffers[queue]
}

// A Job is a stream of equal requests. Jobs on different queues may run at
// once if neither writes to the other's range.
type Job struct {
	Write  bool
	Random bool
	Blocks int // per request; default 1
	Depth  int // default 1
	Queue  int
	// The range of blocks. End defaults to the volume's.
	Start, End int
	// Until ends the job; it is told how many requests were issued.
	// The default is as many as cover the range once.
	Until func(issued int) bool

	// Content chooses what a write puts in a block; default: something new.
	Content func(block int) pattern.ID
	// FlushEach follows every write with a flush. It needs a depth of 1.
	FlushEach bool
	// Cache, if set, stands for the guest's page cache: it holds the whole
	// range, and each request uses its own part of it.
	Cache frontend.Buffer
	// Latency, if set, is told how long each request took.
	Latency func(time.Duration)
	Seed    uint64 // of the random order
}

// For returns an Until that ends a job d after its first request.
func For(d time.Duration) func(int) bool {
	var deadline time.Time
	over := false
	return func(issued int) bool {
		if issued == 0 {
			deadline, over = time.Now().Add(d), false
		}
		// The clock is too slow to read for each of a million requests a second.
		over = over || (issued < 4096 || issued%16 == 0) && time.Until(deadline) <= 0
		return over
	}
}

// Run runs a job and returns how many reads or writes it completed.
func (v *Volume) Run(j Job) (int, error) {
	j.Blocks, j.Depth, j.End = cmp.Or(j.Blocks, 1), cmp.Or(j.Depth, 1), cmp.Or(j.End, len(v.Blocks))
	r := &run{Job: j, volume: v, queue: v.Queues[j.Queue], places: (j.End - j.Start) / j.Blocks}
	if r.places < j.Depth {
		return 0, fmt.Errorf("%d blocks are too few for %d requests of %d", j.End-j.Start, j.Depth, j.Blocks)
	}
	if r.Until == nil {
		r.Until = func(issued int) bool { return issued == r.places }
	}
	if r.Content == nil {
		r.Content = func(int) pattern.ID { return pattern.New() }
	}
	r.buffer = v.Buffer(j.Queue)
	r.random = rand.New(rand.NewPCG(j.Seed, uint64(j.Queue)))
	r.slots, r.busy = make([]slot, j.Depth), make([]uint64, r.places/64+1)
	err := r.queue.Drive(j.Depth, r.issue, r.finish)
	return r.issued, err
}

// Bulk returns a job that moves the whole volume, in order and quickly.
func (v *Volume) Bulk() Job {
	blocks := MiB
	for len(v.Blocks)%blocks != 0 {
		blocks /= 2
	}
	return Job{Blocks: blocks, Depth: min(bulkDepth, len(v.Blocks)/blocks)}
}

// Fill writes the whole volume and flushes. A nil content makes each block new.
func (v *Volume) Fill(content func(block int) pattern.ID) error {
	j := v.Bulk()
	j.Write, j.Content = true, content
	if _, err := v.Run(j); err != nil {
		return err
	}
	return v.Flush()
}

// Verify reads the whole volume.
func (v *Volume) Verify() error {
	_, err := v.Run(v.Bulk())
	return err
}

// Load reads the volume's first blocks into cache, which they must fill.
func (v *Volume) Load(cache frontend.Buffer) error {
	const readahead = 32
	_, err := v.Run(Job{Blocks: readahead, Depth: bulkDepth, End: len(cache.Bytes) / BlockSize, Cache: cache})
	return err
}

// run is the state of a running job.
type run struct {
	Job
	volume *Volume
	queue  *frontend.Queue
	buffer frontend.Buffer
	random *rand.Rand

	places int // request-sized parts of the range
	// busy marks the places in flight. Two writes to one would race.
	busy   []uint64
	slots  []slot
	issued int
	cursor int // the next place of a sequential job
}

type slot struct {
	place   int
	data    frontend.Buffer
	started time.Time
}

func (r *run) choosePlace() int {
	for {
		place := r.cursor
		if r.Random {
			place = r.random.IntN(r.places)
		} else if r.cursor++; r.cursor == r.places {
			r.cursor = 0
		}
		if r.busy[place/64]&(1<<(place%64)) == 0 {
			r.busy[place/64] |= 1 << (place % 64)
			return place
		}
	}
}

func (r *run) issue(index int) (frontend.Request, bool) {
	if r.Until(r.issued) {
		return frontend.Request{}, false
	}
	r.issued++
	s, size := &r.slots[index], r.Blocks*BlockSize
	s.place = r.choosePlace()
	if r.Cache.Bytes != nil {
		s.data = r.Cache.Slice(s.place*size, size)
	} else {
		s.data = r.buffer.Slice(index*size, size)
	}
	first := r.Start + s.place*r.Blocks
	request := frontend.Request{Type: frontend.Read, Offset: int64(first) * BlockSize, Data: s.data}
	if r.Write {
		request.Type = frontend.Write
		for i := range r.Blocks {
			id := r.Content(first + i)
			id.Fill(s.data.Bytes[i*BlockSize:])
			r.volume.Blocks[first+i] = id
		}
	}
	if r.Latency != nil {
		s.started = time.Now()
	}
	return request, true
}

func (r *run) finish(index int, status frontend.Status) error {
	s := &r.slots[index]
	if r.Latency != nil {
		r.Latency(time.Since(s.started))
	}
	r.busy[s.place/64] &^= 1 << (s.place % 64)
	first := r.Start + s.place*r.Blocks
	switch {
	case status != frontend.OK:
		return fmt.Errorf("block %d: %w", first, status)
	case r.FlushEach:
		return r.queue.Do(frontend.Request{Type: frontend.Flush})
	case r.Write:
		return nil
	}
	for i, want := range r.volume.Blocks[first : first+r.Blocks] {
		if got := s.data.Bytes[i*BlockSize:]; !want.Matches(got) {
			return fmt.Errorf("block %d does not hold content %d; it starts like content %d", first+i, want, pattern.Stamp(got))
		}
	}
	return nil
}
