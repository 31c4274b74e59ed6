package ioqueue

import (
	"sync/atomic"

	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/core"
)

const maxStreams = 4

// streams notices when a queue's reads follow one another.
type streams struct {
	recent [maxStreams]stream
	next   int // the one to replace
	// caution is what new streams begin with. It rises when streams end soon after they are followed.
	caution int
	// evicted says of each that what was fetched for it did not last until its use.
	evicted [maxStreams]atomic.Bool
	// last is the slow path's own: the last block that it has fetched for each.
	last [maxStreams]struct {
		end core.LBN
		at  core.Location
	}
}

type stream struct {
	end     int64 // of its last read
	run     int64 // bytes so far
	length  int64 // of its last read
	fetched core.LBN
	caution int  // each step quarters the part of run that counts
	early   bool // if it ended now, over an eighth of run would have been fetched in vain
}

// streamSlack allows for requests that overtake one another.
const streamSlack = 256 << 10

// note returns the stream that a read belongs to, which is valid until the next call.
func (t *streams) note(off, length int64) *stream {
	slack := max(streamSlack, 4*length)
	for i := range t.recent {
		if s := &t.recent[i]; s.run > 0 && off >= s.end-slack && off <= s.end+slack {
			s.end, s.run, s.length = max(s.end, off+length), s.run+length, length
			return s
		}
	}
	// A stream that has just begun goes before one that has gone far.
	if t.next = (t.next + 1) % len(t.recent); t.recent[t.next].run > longRun {
		t.recent[t.next].run /= 2
		t.next = (t.next + 1) % len(t.recent)
	}
	if ended := &t.recent[t.next]; ended.early {
		t.caution = min(t.caution+1, maxCaution)
	} else if ended.fetched > 0 {
		t.caution = max(t.caution-1, 0)
	}
	t.recent[t.next] = stream{end: off + length, run: length, length: length, caution: t.caution}
	return &t.recent[t.next]
}

const (
	// longRun is the length from which a stream is expected to go on.
	longRun = 2 << 20
	// maxPrefetch bounds how far ahead of it the volume is read.
	maxPrefetch = 8 << 20
	// maxCaution is the least at which no stream ends early.
	maxCaution = 2
	// scanRun is the length from which a fast disk's blocks are not worth caching.
	scanRun = 64 << 20
)

func (r *Request) scans() bool { return r.once || r.run >= scanRun }

func (s *stream) long() bool { return s.run>>(2*s.caution) >= longRun }

// ahead returns the part of the volume to fetch next, up to some blocks ahead. It is
// empty until the stream has used half of the last.
func (s *stream) ahead(most core.LBN) core.Span {
	at, window := core.BlockAfter(s.end), core.BlockAfter(min(s.run>>(2*s.caution), maxPrefetch))
	// In pieces no larger than the stream's own reads, it would only add seeks.
	if !s.long() || most < window && most <= 2*core.BlockAfter(s.length) {
		return core.Span{}
	}
	if window = min(window, most); s.fetched > at+window/2 {
		return core.Span{}
	}
	return core.Span{Lo: max(s.fetched, at), Hi: at + window}
}

// followStreams has the volume read ahead of its streams, which divide some pages of
// the host cache.
func (q *Queue) followStreams(room int) {
	long := 0
	for i := range q.streams.recent {
		s := &q.streams.recent[i]
		if q.streams.evicted[i].Load() {
			q.streams.evicted[i].Store(false)
			s.caution++
		}
		if s.long() {
			long++
		}
	}
	room /= max(long, 1)
	for i := range q.streams.recent {
		s := &q.streams.recent[i]
		if next := s.ahead(core.LBN(room)); !next.Empty() && q.prefetching.Load() < maxStreams {
			q.prefetching.Add(1)
			q.slow.prefetches.add(prefetchJob{next, i, s.fetched > core.BlockAfter(s.end), q.disk.CacheOwner})
			s.fetched, s.early = next.Hi, 8*(next.Hi-core.BlockAfter(s.end)) > core.BlockAfter(s.run)
		}
	}
}

type prefetchJob struct {
	blocks core.Span
	stream int
	unused bool // the stream has yet to read the block before these
	owner  core.VolumeID
}

// prefetch is the slow path of those reads. It waits for metadata that is not in memory,
// which the stream then finds there.
func (q *Queue) prefetch(batch []prefetchJob) {
	for _, job := range batch {
		q.prefetchOne(job)
		q.prefetching.Add(-1)
	}
}

func (q *Queue) prefetchOne(job prefetchJob) {
	store, last := q.engine.Store, &q.streams.last[job.stream]
	if job.unused && last.end == job.blocks.Lo && !store.OnHand(last.at, job.owner) {
		q.streams.evicted[job.stream].Store(true)
		return
	}
	var places []core.Location
	// The read that needs a block reports what is wrong with it.
	_ = q.volume.EachBlock(job.blocks, func(b blocks.Block, _ uint64) { places = append(places, b.Location) })
	if len(places) == 0 {
		return
	}
	at := places[len(places)-1]
	if store.Prefetch(places, &q.volume.Meter, job.owner); store.OnHand(at, job.owner) {
		last.end, last.at = job.blocks.Hi, at
	}
}
