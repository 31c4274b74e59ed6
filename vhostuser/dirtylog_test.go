package vhostuser_test

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"testing"

	"golang.org/x/sync/errgroup"

	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/frontend"
	"vhost-dedup/internal/testkit/workload"
	"vhost-dedup/vhostuser"
)

const page = frontend.PageSize

func newLog(t *testing.T, d *frontend.Disk) *frontend.Log {
	t.Helper()
	log := assert.Must(d.NewLog())
	t.Cleanup(log.Close)
	return log
}

// A replica is the copy of some memory that a migration keeps up to date.
type replica struct {
	of    *frontend.RAM
	bytes []byte
}

func replicate(memory *frontend.RAM) replica { return replica{memory, slices.Clone(memory.Bytes)} }

// update copies the pages that are marked, and returns how many were.
func (r replica) update(log *frontend.Log) int {
	pages := log.Take(r.of)
	for _, i := range pages {
		copy(r.bytes[i*page:], r.of.Page(i).Bytes)
	}
	return len(pages)
}

func (r replica) expectCurrent(t *testing.T) {
	t.Helper()
	for i := range len(r.bytes) / page {
		if !bytes.Equal(r.bytes[i*page:][:page], r.of.Page(i).Bytes) {
			t.Fatalf("the page at %#x was written and not marked", r.of.Page(i).Address)
		}
	}
}

func smallRAM(t *testing.T) *frontend.RAM {
	ram := assert.Must(frontend.NewRAM(3 << 20))
	t.Cleanup(ram.Close)
	return ram
}

// The driver does all its writing first, so each later change is the back end's.
func TestEveryWrittenPageIsMarked(t *testing.T) {
	for _, decline := range []frontend.Features{0, frontend.FeatureEventIdx | frontend.FeatureIndirect} {
		t.Run(fmt.Sprintf("without %#x", decline), func(t *testing.T) {
			// In a ring of 512, avail_event has a page to itself.
			d := start(t).Connect(frontend.Options{RAM: smallRAM(t), QueueSize: 512, Decline: decline, Split: func(n int) int { return min(n, 50000) }})
			q, log := d.Queues[0], newLog(t, d)
			copy(d.RAM.Bytes, bytes.Repeat([]byte{0xaa}, len(d.RAM.Bytes)))
			requests := []frontend.Request{
				{Type: frontend.Read, Data: d.RAM.Slice(page-1, 512)},
				{Type: frontend.Read, Data: d.RAM.Slice(200*page+7, 100*page)},          // in two regions
				{Type: frontend.Read, Offset: diskSize, Data: d.RAM.Slice(8*page, 512)}, // fails, and is zeroed
				{Type: frontend.GetID, Data: d.RAM.Slice(32*page-10, 20)},
				{Type: frontend.Write, Data: d.RAM.Page(40)},
				{Type: frontend.Flush},
			}
			assert.OK(t, errors.Join(d.Log(log), q.Enable(false)))
			for tag, r := range requests {
				assert.OK(t, q.Submit(tag, r))
			}
			assert.OK(t, q.Kick())
			log.Take(d.Control)
			ram, control := replicate(d.RAM), replicate(d.Control)
			assert.OK(t, q.Enable(true))
			assert.Eventually(t, "all are answered", func() bool { return int(q.UsedIndex()) == len(requests) })
			assert.OK(t, d.Pause())

			assert.Equal(t, "marked pages of data", ram.update(log), 2+101+1+2)
			control.update(log)
			ram.expectCurrent(t)
			control.expectCurrent(t)
		})
	}
}

// A ring is written when it starts and when its loop sleeps, too.
func TestUsedRingIsMarkedAtEachWrite(t *testing.T) {
	s := start(t)
	s.SetPolicy(hold)
	d := s.Connect(frontend.Options{RAM: smallRAM(t)})
	log := newLog(t, d)
	assert.OK(t, d.Log(log))
	submitReads(t, d, 1)
	s.Submitted(1)
	log.Take(d.Control)
	control := replicate(d.Control)
	s.SetPolicy(nil)
	assert.Eventually(t, "the answer is marked", func() bool {
		control.update(log)
		return d.Queues[0].Ready() && bytes.Equal(control.bytes, d.Control.Bytes)
	})
}

func TestRequestsInFlightEndBeforeLoggingBegins(t *testing.T) {
	s := start(t)
	s.SetPolicy(hold)
	d := s.Connect(frontend.Options{RAM: smallRAM(t)})
	submitReads(t, d, 5)
	s.Submitted(5)
	var releasing errgroup.Group
	releasing.Go(func() error {
		assert.Soon(s.Hurried.Load)
		s.SetPolicy(nil)
		return nil
	})
	assert.OK(t, d.Log(newLog(t, d)))
	assert.Equal(t, "answers", d.Queues[0].UsedIndex(), 5)
	assert.OK(t, releasing.Wait())
}

// This is a migration in small: pages are copied as they are marked, while reads
// go on in several threads, the log is replaced and memory comes and goes.
func TestCopyThatFollowsTheLogIsExact(t *testing.T) {
	vhostuser.SetSpreading(t, 0, 0)
	const queues = 4
	s := start(t)
	ram := assert.Must(frontend.NewRAM((queues + 1) * 8 << 20))
	defer ram.Close()
	v := connect(t, s, frontend.Options{RAM: ram, Queues: queues, MemorySlots: true})
	assert.OK(t, v.Fill(nil))
	log, spare := newLog(t, v.Disk), v.Regions()[0]
	spare.Address, spare.Virtual = 0, 1<<60
	assert.OK(t, v.Log(log))
	copied := replicate(ram)

	var done atomic.Bool
	var readers errgroup.Group
	for i := range queues {
		buffer := v.Buffer(i)
		readers.Go(func() error {
			for n := 0; !done.Load(); n++ {
				read := frontend.Request{Type: frontend.Read, Offset: int64(n%251) * workload.BlockSize, Data: buffer.Page(n % 2039)}
				if err := v.Queues[i].Do(read); err != nil {
					return err
				}
			}
			return nil
		})
	}
	defer func() { done.Store(true); _ = readers.Wait() }()
	follow := func() {
		pages := 0
		assert.Eventually(t, "several threads have read", func() bool {
			if n := copied.update(log); s.Forks.Load() > 0 {
				pages += n
			}
			return pages > 200
		})
	}
	follow()
	next := newLog(t, v.Disk)
	next.Size += 8
	assert.OK(t, errors.Join(v.Conn().SetLog(next), v.Conn().AddRegion(spare)))
	copied.update(log)
	log = next
	follow()
	assert.OK(t, v.Conn().RemoveRegion(spare))
	done.Store(true)
	assert.OK(t, errors.Join(readers.Wait(), v.Pause()))
	copied.update(log)
	copied.expectCurrent(t)
	expectNoLines(t, s)
}

func TestNothingIsMarkedWhileLoggingIsOff(t *testing.T) {
	d := start(t).Connect(frontend.Options{RAM: smallRAM(t)})
	log := newLog(t, d)
	expectMarks := func(want int) {
		t.Helper()
		submitReads(t, d, 3)
		reap(t, d, 3)
		assert.Equal(t, "marked pages", len(log.Take(d.RAM)), want)
	}
	assert.OK(t, d.Conn().SetLog(log))
	expectMarks(0)
	assert.OK(t, d.Log(log))
	expectMarks(3)
	assert.OK(t, errors.Join(d.Pause(), d.Resume()))
	expectMarks(3)
	assert.OK(t, d.Log(nil))
	expectMarks(0)
}

func TestRingWaitsForItsLog(t *testing.T) {
	s := start(t)
	d := s.Connect(frontend.Options{RAM: smallRAM(t)})
	old, log := newLog(t, d), newLog(t, d)
	const logAll = 1 << 26
	assert.OK(t, errors.Join(d.Log(old), d.Log(nil), d.Conn().Set(frontend.SetFeatures, frontend.Pack(d.Features|logAll))))
	submitReads(t, d, 3)
	assert.Must(d.Size())
	assert.OK(t, d.Conn().SetLog(log))
	reap(t, d, 3)
	assert.Equal(t, "marked pages", len(log.Take(d.RAM)), 3)
}

func TestSuccessorMarksEveryPage(t *testing.T) {
	d := start(t).Connect(frontend.Options{RAM: smallRAM(t)})
	log := newLog(t, d)
	assert.OK(t, errors.Join(d.Log(log), d.MoveTo(start(t).Socket)))
	assert.Equal(t, "marked pages", len(log.Take(d.RAM)), len(d.RAM.Bytes)/page)
}

func TestBufferBeyondTheLogFailsAlone(t *testing.T) {
	s := start(t)
	d := s.Connect(frontend.Options{RAM: smallRAM(t)})
	log := newLog(t, d)
	assert.OK(t, d.Log(log))
	end := uint64(log.Size) * 8 * page
	for _, address := range []uint64{end - 512, end, 1 << 63} {
		read := frontend.Request{Type: frontend.Read, Data: frontend.Buffer{Address: address, Bytes: make([]byte, 1<<20)}}
		assert.Fails(t, d.Queues[0].Do(read), frontend.IOError)
	}
	assert.True(t, "nothing beyond the log is written", !slices.ContainsFunc(log.Bytes[log.Size:], func(b byte) bool { return b != 0 }))
	assert.OK(t, d.Flush())
}
