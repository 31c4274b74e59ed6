package dedup

import (
	"bytes"
	"errors"
	"slices"

	"vhost-dedup/dedup/internal/ioqueue"
	"vhost-dedup/dedup/internal/ledger"

	"vhost-dedup/dedup/internal/catalog"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/maps"
	"vhost-dedup/internal/testkit/assert"
)

// hotBlocks lie where the map's nodes meet, at every level.
var hotBlocks = []int64{20, int64(maps.ChildSpan[1]), int64(maps.ChildSpan[2]), int64(maps.ChildSpan[3])}

func (s *simulation) sector(m *modelVolume) int64 {
	sector := (hotBlocks[s.random.IntN(len(hotBlocks))]-20)*blockSectors + s.random.Int64N(40*blockSectors)
	if s.random.IntN(2) == 0 {
		sector &^= blockSectors - 1
	}
	return sector % (m.size() / catalog.SectorSize)
}

func (s *simulation) size() int64 {
	return hotBlocks[s.random.IntN(len(hotBlocks))]*BlockSize + s.random.Int64N(20*blockSectors)*catalog.SectorSize
}

// Expect and Borrow make the simulation a cache of some of what was written.
func (s *simulation) Expect([]Fingerprint) {}

func (s *simulation) Borrow(fp Fingerprint, block []byte) bool {
	copy(block, s.cache[fp])
	found := s.cache[fp] != nil && s.random.IntN(3) > 0
	if found {
		s.counts.borrows++
	}
	return found
}

type simRequest struct {
	edit    // what it changes or reads
	request Request
	data    []byte
	running *pending
}

func (s *simulation) write(first, end int64) *simRequest {
	r := &simRequest{edit: edit{first: first, end: end}, request: Request{Op: OpWrite, Offset: first * catalog.SectorSize}}
	for int64(len(r.tags)) < end-first {
		var im image
		switch n := s.random.IntN(10); {
		case n < 3 && len(s.recent) > 0:
			im = s.recent[s.random.IntN(len(s.recent))]
		case n < 9:
			for i := range im {
				s.tags++
				im[i] = s.tags
			}
			s.recent = append(s.recent[max(len(s.recent)-30, 0):], im)
		}
		r.tags = append(r.tags, im[:]...)
	}
	for _, tag := range r.tags[:end-first] {
		r.data = append(r.data, sectorBytes(tag)...)
	}
	for block := range slices.Chunk(r.data, BlockSize) {
		if len(block) == BlockSize && s.random.IntN(2) == 0 {
			s.cache[s.pool.Fingerprint(block)] = block
		}
	}
	return r
}

// A simBatch is requests under way at once. They may share blocks but no sectors.
type simBatch struct {
	*simulation
	volume   *Volume
	m        *modelVolume
	queue    *Queue
	requests []*simRequest
	next     int64 // sector
}

func (s *simulation) newBatch(name string) *simBatch {
	var cache Cache
	if s.random.IntN(3) > 0 {
		cache = s
	}
	v := assert.Must(s.pool.Volume(name))
	q := assert.Must(v.NewQueue(cache))
	s.queues = append(s.queues, q)
	if s.random.IntN(2) == 0 { // the writes that follow go to the intent log
		submit(q, Request{Op: OpFlush}, nil)
	}
	return &simBatch{simulation: s, volume: v, m: s.model[name], queue: q, next: s.sector(s.model[name])}
}

func (s *simulation) requests(name string) error {
	b := s.newBatch(name)
	for range 1 + s.random.IntN(6) {
		b.add()
	}
	// The last free blocks may be held by writes of the volume beside, whose own
	// thread would end them.
	for s.beside != nil && outstanding(b.queue) > 0 {
		b.queue.Poll()
		s.jobs.Step()
		s.runBeside()
	}
	return b.end()
}

// meanwhile goes on with a volume's event loop whenever other work calls the
// disk. A loop that waited for that work would hang the test.
func (s *simulation) meanwhile(name string, work func(busy string) error) error {
	b := s.newBatch(name)
	s.beside = func() {
		if len(b.requests) < 8 && s.random.IntN(2) == 0 {
			b.add()
		}
		jobs := len(s.jobs.jobs)
		b.queue.Poll()
		s.counts.waitedBeside += len(s.jobs.jobs) - jobs
	}
	err := work(name)
	s.beside = nil
	return errors.Join(err, b.end())
}

func (b *simBatch) add() {
	first, length, kind := b.next, 1+b.random.Int64N([]int64{3, 8, 40, 200}[b.random.IntN(4)]), b.random.IntN(24)
	if kind == 0 {
		length <<= b.random.IntN(30)
	}
	end := min(first+length, b.m.size()/catalog.SectorSize)
	if b.next = end; b.random.IntN(2) == 0 {
		b.next = b.sector(b.m)
	}
	overlaps := func(r *simRequest) bool {
		return first*catalog.SectorSize < r.request.Offset+r.request.Length && r.request.Offset < end*catalog.SectorSize
	}
	if first >= end || slices.ContainsFunc(b.requests, overlaps) || b.m.readOnly && kind < 20 {
		return
	}
	r := &simRequest{edit: edit{first: first, end: end}, request: Request{Op: OpWriteZeroes, Offset: first * catalog.SectorSize}}
	switch {
	case kind >= 20:
		r.request.Op, r.data = OpRead, make([]byte, (end-first)*catalog.SectorSize)
	case kind >= 4:
		r = b.write(first, end)
	case b.random.IntN(2) == 0:
		r.request.Op, r.first, r.end = OpDiscard, core.CeilDiv(first, blockSectors)*blockSectors, end&^(blockSectors-1)
	}
	r.request.Length, r.request.Durable, r.request.Concurrent = (end-first)*catalog.SectorSize, b.random.IntN(10) == 0, true
	if r.request.Op != OpRead {
		b.m.begin(r.edit)
	}
	r.running, b.requests = submit(b.queue, r.request, r.data), append(b.requests, r)
}

// end waits for the requests, and tells the model what became of them.
func (b *simBatch) end() (err error) {
	ioqueue.Drain(b.queue)
	b.queues = slices.DeleteFunc(b.queues, func(q *Queue) bool { return q == b.queue })
	assert.OK(b.t, b.queue.Close())
	var changes []*simRequest
	refused := false
	for _, r := range b.requests {
		if b.refused(r.running.err) && r.request.Op != OpRead {
			refused = true
		} else {
			err = errors.Join(err, r.running.err)
		}
		if r.request.Op != OpRead {
			changes = append(changes, r)
		} else if r.running.err == nil {
			b.verifyRead(r)
		}
	}
	for _, r := range changes {
		b.m.each(r.edit, func(_ core.LBN, block *modelBlock) { block.earlier = append(block.earlier, block.inFlight...) })
	}
	changes = slices.DeleteFunc(changes, func(r *simRequest) bool { return r.running.err != nil })
	for _, r := range changes {
		b.m.complete(r.edit)
	}
	for _, r := range changes {
		// Whatever else happens, no version without a completed write may return
		// after a kill, and none without a durable one after a power cut.
		b.m.each(r.edit, func(l core.LBN, block *modelBlock) {
			lacks := func(im image) bool { return r.applyTo(l, im) != im }
			if block.inFlight = slices.DeleteFunc(block.inFlight, lacks); r.request.Durable && !b.droppingData {
				block.earlier = slices.DeleteFunc(block.earlier, lacks)
			}
		})
	}
	if err == nil && refused {
		err = b.learnOutcome()
	}
	if err == nil {
		b.m.rest()
	}
	return err
}

func (b *simBatch) verifyRead(r *simRequest) {
	for sector := r.first; sector < r.end; sector++ {
		want := sectorBytes(b.m.block(core.LBN(sector / blockSectors)).current[sector%blockSectors])
		if !bytes.HasPrefix(r.data[(sector-r.first)*catalog.SectorSize:], want) {
			b.t.Fatalf("sector %d of %s reads wrong", sector, b.volume.state().Name)
		}
	}
}

// learnOutcome finds which blocks a refused request has changed all the same.
func (b *simBatch) learnOutcome() error {
	// A refusal hides a later failure of the same request, whose change is then only in memory.
	if err := b.pool.ledger.Update((*ledger.Tx).Failure); err != nil {
		return err
	}
	for _, l := range b.m.touched() {
		block := b.m.blocks[l]
		if len(block.inFlight) == 0 {
			continue
		}
		got, err := b.readBlock(b.volume, l)
		if err != nil {
			return err
		}
		assert.True(b.t, "a refused request leaves old content or new", b.m.allows(l, got, false))
		*block = modelBlock{current: b.m.clip(l, got), earlier: append(block.earlier, block.current)}
	}
	return nil
}
