// Package index remembers, in one local file, where in the store a block lies
// and which fingerprint the pool has for it.
//
// It is advice. Changes are never synced, and damage only loses entries:
// callers verify whatever they act on. It is a hash table
// that is read and written in place, so its memory does not grow with the store.
//
// A system call for each block would cost more than decompressing it. So changes
// are gathered and written in runs, and a filter answers most searches in vain.
package index

import (
	"cmp"
	"context"
	"encoding/binary"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"vhost-dedup/internal/store/format"
)

const (
	stripes = 1 << minBits
	// pendingCost is the bytes that a change takes until it is written.
	pendingCost = 128
	// maxDelay bounds the changes that are lost with the process.
	maxDelay = 5 * time.Second
)

// Index is safe for concurrent use.
type Index struct {
	maxPending, filterWords int // of each stripe
	flushDue                atomic.Bool

	flushMu sync.Mutex // comes before a stripe's lock
	last    []Entry    // see PutLast

	mu      sync.RWMutex // held for writing while the file is replaced; comes after a stripe's
	table   table
	stripes [stripes]stripe
}

// A stripe is the hashes with the same first bits, and so a run of buckets.
type stripe struct {
	sync.Mutex
	pending map[format.Hash]Entry
	filter  filter // has all that the file has; nil until searches have paid for reading that
	reads   int64
	line    [lineSize]byte
}

// A filter is a Bloom filter whose bits for a hash share a word.
type filter []uint64

func (f filter) bits(hash []byte) (word *uint64, mask uint64) {
	n := binary.LittleEndian.Uint64(hash[8:])
	return &f[n>>32*uint64(len(f))>>32], 1<<(n>>8&63) | 1<<(n>>14&63) | 1<<(n>>20&63)
}

func (f filter) add(hash []byte) {
	word, mask := f.bits(hash)
	*word |= mask
}

func (f filter) lacks(hash []byte) bool {
	word, mask := f.bits(hash)
	return *word&mask != mask
}

// Open opens or creates the file. The index takes about so many bytes of memory. It
// tells mended, unless that is nil, of each damaged page that it has written again.
func Open(path string, memory int64, mended func(fault error)) *Index {
	share := int(memory / stripes)
	x := &Index{maxPending: max(share*3/4/pendingCost, 1), filterWords: max(share/4/8, 1)}
	x.table.path, x.table.mended = path, mended
	x.table.open()
	return x
}

// Close flushes, and closes the file.
func (x *Index) Close() {
	x.Flush()
	x.mu.Lock()
	defer x.mu.Unlock()
	x.table.file.Close()
}

func stripeOf(hash []byte) int64 { return int64(key(hash) >> (64 - minBits)) }

// Get returns the entry of a hash, or a zero one.
func (x *Index) Get(h format.Hash) Entry {
	s := &x.stripes[stripeOf(h[:])]
	s.Lock()
	defer s.Unlock()
	latest, pending := s.pending[h]
	if latest.Fingerprint != [16]byte{} || s.filter != nil && s.filter.lacks(h[:]) {
		return latest
	}
	x.mu.RLock()
	defer x.mu.RUnlock()
	if s.reads++; s.filter == nil && s.reads > 1<<x.table.bits/stripes {
		s.filter = x.newFilter(stripeOf(h[:]))
	}
	written := x.table.get(h, s.line[:])
	if pending {
		return latest.over(written)
	}
	return written
}

func (x *Index) newFilter(stripe int64) filter {
	f, size := make(filter, x.filterWords), int64(bucketSize)<<x.table.bits/stripes
	for offset := stripe * size; offset < (stripe+1)*size; offset += scanBytes {
		x.table.scan(offset, func(slot []byte) {
			if stripeOf(slot) == stripe {
				f.add(slot)
			}
		})
	}
	return f
}

// Put stores an entry. One without a fingerprint keeps the one that was known.
func (x *Index) Put(e Entry) {
	s := &x.stripes[stripeOf(e.Hash[:])]
	s.Lock()
	defer s.Unlock()
	if s.pending == nil {
		s.pending = map[format.Hash]Entry{}
	}
	if s.pending[e.Hash] = e.over(s.pending[e.Hash]); len(s.pending) >= x.maxPending {
		x.write(s)
	}
	x.flushSoon()
}

// PutLast is Put for an entry that must not reach the file before the earlier
// ones. Get finds it after the next Flush.
func (x *Index) PutLast(e Entry) {
	x.flushMu.Lock()
	defer x.flushMu.Unlock()
	x.last = append(x.last, e)
	x.flushSoon()
}

func (x *Index) flushSoon() {
	if !x.flushDue.Load() && !x.flushDue.Swap(true) {
		time.AfterFunc(maxDelay, func() { x.flushDue.Store(false); x.Flush() })
	}
}

// Flush lets the entries so far outlive the process.
func (x *Index) Flush() {
	x.flushMu.Lock()
	defer x.flushMu.Unlock()
	x.writeAll()
	for _, e := range x.last {
		x.Put(e)
	}
	x.last = nil
	x.writeAll()
}

func (x *Index) writeAll() {
	for i := range x.stripes {
		s := &x.stripes[i]
		s.Lock()
		x.write(s)
		s.pending = nil
		s.Unlock()
	}
}

// write requires the stripe's lock.
func (x *Index) write(s *stripe) {
	sorted := slices.AppendSeq(make([]Entry, 0, len(s.pending)), maps.Values(s.pending))
	slices.SortFunc(sorted, func(a, b Entry) int { return cmp.Compare(key(a.Hash[:]), key(b.Hash[:])) })
	clear(s.pending)
	for i := 0; i < len(sorted) && s.filter != nil; i++ {
		s.filter.add(sorted[i].Hash[:])
	}
	for len(sorted) > 0 {
		x.mu.RLock()
		bits := x.table.bits
		sorted = x.table.put(sorted)
		x.mu.RUnlock()
		if len(sorted) > 0 && !x.grow(bits) {
			return
		}
	}
}

// grow reports whether the table now has more than so many bits.
func (x *Index) grow(from int) bool {
	x.mu.Lock()
	defer x.mu.Unlock()
	if x.table.bits == from {
		x.table.grow()
	}
	return x.table.bits > from
}

// Search reads the whole file for the entries of some fingerprints.
func (x *Index) Search(ctx context.Context, fingerprints map[[16]byte]bool) (found []Entry) {
	x.Flush()
	// Growth only moves entries further on, so the search misses none.
	for offset, more := int64(0), true; more && ctx.Err() == nil; offset += scanBytes {
		x.mu.RLock()
		more = x.table.scan(offset, func(slot []byte) {
			if fingerprints[[16]byte(slot[16:])] {
				found = append(found, decode(slot))
			}
		})
		x.mu.RUnlock()
	}
	return found
}
