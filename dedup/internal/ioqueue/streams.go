package ioqueue

import (
	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/core"
)

// streams notices when a queue's reads follow one another.
type streams struct {
	recent [4]stream
	next   int // the one to replace
}

type stream struct {
	end     int64 // of its last read
	run     int64 // bytes so far
	fetched core.LBN
}

// streamSlack allows for requests that overtake one another.
const streamSlack = 256 << 10

// note returns the stream that a read belongs to, which is valid until the next call.
func (t *streams) note(off, length int64) *stream {
	slack := max(streamSlack, 4*length)
	for i := range t.recent {
		if s := &t.recent[i]; s.run > 0 && off >= s.end-slack && off <= s.end+slack {
			s.end, s.run = max(s.end, off+length), s.run+length
			return s
		}
	}
	// A stream that has just begun goes before one that has gone far.
	if t.next = (t.next + 1) % len(t.recent); t.recent[t.next].run > longRun {
		t.recent[t.next].run /= 2
		t.next = (t.next + 1) % len(t.recent)
	}
	t.recent[t.next] = stream{end: off + length, run: length}
	return &t.recent[t.next]
}

const (
	// longRun is the length from which a stream is expected to go on.
	longRun = 2 << 20
	// maxPrefetch bounds how far ahead of it the volume is read.
	maxPrefetch = 8 << 20
	// scanRun is the length from which a fast disk's blocks are not worth caching.
	scanRun = 64 << 20
)

func (r *Request) scans() bool { return r.once || r.run >= scanRun }

// ahead returns the part of the volume to fetch next, which is empty until the
// stream has used half of the last.
func (s *stream) ahead() core.Span {
	if s.run < longRun {
		return core.Span{}
	}
	at, window := core.BlockAfter(s.end), core.BlockAfter(min(s.run, maxPrefetch))
	if s.fetched > at+window/2 {
		return core.Span{}
	}
	next := core.Span{Lo: max(s.fetched, at), Hi: at + window}
	s.fetched = next.Hi
	return next
}

// followStreams has the volume read ahead of each stream.
func (q *Queue) followStreams() {
	for i := range q.streams.recent {
		if next := q.streams.recent[i].ahead(); !next.Empty() && q.prefetching.Load() < int32(len(q.streams.recent)) {
			q.prefetching.Add(1)
			q.slow.prefetches.add(prefetchJob{next, q.disk.CacheOwner})
		}
	}
}

type prefetchJob struct {
	blocks core.Span
	owner  core.VolumeID
}

// prefetch is the slow path of those reads.
func (q *Queue) prefetch(batch []prefetchJob) {
	for _, job := range batch {
		var places []core.Location
		// The read that needs a block reports what is wrong with it.
		_ = q.volume.EachBlock(job.blocks, func(b blocks.Block, _ uint64) { places = append(places, b.Location) })
		q.engine.Store.Prefetch(places, &q.volume.Meter, job.owner)
		q.prefetching.Add(-1)
	}
}
