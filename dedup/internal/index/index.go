// Package index suggests stored blocks for a fingerprint, within a memory
// budget. It is only advice. Package hints saves it, as images of its shards and
// the changes since.
//
// Its tables are too large for the processor's caches, so a change under the
// pool's lock only goes to a shard's log. Whoever searches the shard later,
// without that lock, carries out several at once.
package index

import (
	"iter"
	"sync/atomic"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/internal/base/lock"
	"vhost-dedup/internal/base/offheap"
	"vhost-dedup/internal/base/prefetch"
)

const (
	// Few shards waste little on rounding to pages, and small ones resize quickly.
	maxShardBytes = 4 << 20 // and twice that with a loan
	minShards     = 16
	// MaxShards is low since each is a mapping, and a process may have only so many.
	MaxShards = 1 << 14

	logSize = 64
	// ripe changes are enough for their cache misses to overlap.
	ripe = 16
)

// Index requires the ledger's lock, unless a method says otherwise. A nil Index ignores changes.
//
// Shards are resized one at a time, so no change pauses the pool for long.
type Index struct {
	shards           []shard      // a power of two
	maxSlots         int          // of one shard
	loanSlots        int          // the same with the loan
	repaid           atomic.Int32 // shards
	forgotten, bytes atomic.Int64
	unpublished      []*shard
	changes          changes
}

type shard struct {
	mu lock.Mutex // for the table; comes after the ledger's lock
	table
	view atomic.Pointer[[]entry] // the slots, only for prefetching

	// The log has the latest changes. The holder of the ledger's lock appends and
	// publishes them, and that of mu applies them to the table.
	//
	// Invariant: applied <= published <= logged <= applied + logSize.
	logged             uint64
	published, applied atomic.Uint64
	log                [logSize]entry
}

// In the log, an entry may have one of these in place of its age.
const (
	removal entry = 1 << iota
	renewal
)

// New returns an empty index that takes at most budget bytes.
func New(budget int64) *Index { return NewWithLoan(budget, 0) }

// NewWithLoan returns one that may take more, until Repay.
func NewWithLoan(budget, loan int64) *Index {
	shards := int64(minShards)
	for max(budget, (budget+loan)/2)/shards > maxShardBytes && shards < MaxShards {
		shards *= 2
	}
	slots := func(bytes int64) int { return max(int(bytes/shards/core.BlockSize), 1) * slotsPerPage }
	x := &Index{shards: make([]shard, shards), maxSlots: slots(budget), loanSlots: slots(budget + loan)}
	for i := range x.shards {
		x.shards[i].share, x.shards[i].limit = maxShare, x.loanSlots
	}
	if x.loanSlots == x.maxSlots {
		x.repaid.Store(int32(shards))
	}
	return x
}

// Free releases the memory. Nothing may be searching.
func (x *Index) Free() {
	for i := range x.shards {
		offheap.Free(x.shards[i].slots)
	}
	clear(x.shards)
	offheap.Free(x.changes.buffer)
	x.unpublished, x.changes = nil, changes{}
}

// Forgotten counts the entries dropped to stay within the budget.
func (x *Index) Forgotten() int64 { return x.forgotten.Load() }

// Bytes is the memory that the index takes.
func (x *Index) Bytes() int64 { return x.bytes.Load() }

// Size returns what the index holds and takes.
func (x *Index) Size() (entries, bytes int64) {
	for i := range x.shards {
		s := &x.shards[i]
		x.enter(s)
		entries += int64(s.count)
		s.mu.UnlockInner()
	}
	return entries, x.Bytes()
}

// locate returns the shard and the ageless entry for a block.
func (x *Index) locate(fp core.Fingerprint, b core.BlockID) (*shard, entry) {
	h := core.Prefix(fp)
	return x.shardOf(h), entry(h>>tagShift<<tagShift | uint64(b)<<ageBits)
}

func (x *Index) shardOf(prefix uint64) *shard { return &x.shards[prefix&uint64(len(x.shards)-1)] }

// enter locks a shard for the holder of the ledger's lock, and makes its table current.
func (x *Index) enter(s *shard) {
	x.Publish()
	s.mu.LockInner()
	x.apply(s)
}

// apply requires the shard's lock.
func (x *Index) apply(s *shard) {
	from, to := s.applied.Load(), s.published.Load()
	if from == to {
		return
	}
	for i := from; i < to; i++ {
		warm(s.slots, s.log[i%logSize], shiftSlots)
	}
	for i := from; i < to; i++ {
		x.change(s, s.log[i%logSize])
	}
	s.applied.Store(to)
}

// change carries out an entry of the log. It requires the shard's lock.
func (x *Index) change(s *shard, e entry) {
	if e&removal != 0 {
		x.remove(s, e&^ageMask)
	} else {
		x.add(s, e&^ageMask, e&renewal != 0)
	}
}

// Add notes a block. Adding it twice does no harm.
func (x *Index) Add(fp core.Fingerprint, b core.BlockID) { x.note(fp, b, 0) }

// Renew is Add, and takes a block out of the sample.
func (x *Index) Renew(fp core.Fingerprint, b core.BlockID) { x.note(fp, b, renewal) }

// Remove forgets a block, if it is known.
func (x *Index) Remove(fp core.Fingerprint, b core.BlockID) { x.note(fp, b, removal) }

func (x *Index) note(fp core.Fingerprint, b core.BlockID, kind entry) {
	if x == nil {
		return
	}
	s, e := x.locate(fp, b)
	x.changes.record(core.Prefix(fp), e|kind)
	x.log(s, e|kind)
}

func (x *Index) log(s *shard, e entry) {
	if s.logged-s.applied.Load() == logSize {
		x.enter(s)
		s.mu.UnlockInner()
	}
	if s.logged == s.published.Load() {
		x.unpublished = append(x.unpublished, s)
	}
	s.log[s.logged%logSize] = e
	s.logged++
}

// Publish lets Search see the changes so far; all else sees them at once. It waits
// for the processor's stores, so it is best done once for many.
func (x *Index) Publish() {
	if x == nil {
		return
	}
	for _, s := range x.unpublished {
		s.published.Store(s.logged)
	}
	x.unpublished = x.unpublished[:0]
}

// loggedBlock returns a block with e's tag that was added in a part of the log, or zero.
func (s *shard) loggedBlock(e entry, from, to uint64) core.BlockID {
	for i := from; i < to; i++ {
		if other := s.log[i%logSize]; other.tag() == e.tag() && other&removal == 0 {
			return other.block()
		}
	}
	return 0
}

// Candidates yields the blocks that may have this fingerprint, and whether each is only
// in the sample. Being asked for makes any other young again. The loop must not use the index.
func (x *Index) Candidates(fp core.Fingerprint) iter.Seq2[core.BlockID, bool] {
	return func(yield func(core.BlockID, bool) bool) {
		s, e := x.locate(fp, 0)
		x.enter(s)
		defer s.mu.UnlockInner()
		for i := s.seek(e); s.tagged(i, e); i++ {
			found := s.slots[i]
			if !found.isSampled() {
				s.slots[i] = found&^ageMask | s.age
			}
			if !yield(found.block(), found.isSampled()) {
				return
			}
		}
	}
}

// Warm prefetches what a search will read. It needs no lock.
func (x *Index) Warm(fp core.Fingerprint) {
	s, e := x.locate(fp, 0)
	if slots := s.view.Load(); slots != nil {
		warm(*slots, e, searchSlots)
	}
}

// WarmChange prefetches what Add or Remove will change. The caller may share the ledger's lock.
func (x *Index) WarmChange(fp core.Fingerprint) {
	s, _ := x.locate(fp, 0)
	prefetch.Value(&s.log[s.logged%logSize])
}

// A Finding is what a search saw. The zero value says nothing.
type Finding struct {
	Candidate core.BlockID // the first, if there was any
	absent    bool
	logged    uint64 // the shard's changes until then
}

// Search does not make an entry young. The caller must not hold the ledger's lock.
func (x *Index) Search(fp core.Fingerprint) Finding {
	s, e := x.locate(fp, 0)
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.published.Load()-s.applied.Load() >= ripe {
		x.apply(s)
	}
	f := Finding{logged: s.published.Load()}
	if i := s.seek(e); s.tagged(i, e) {
		f.Candidate = s.slots[i].block()
	} else {
		f.Candidate = s.loggedBlock(e, s.applied.Load(), f.logged)
	}
	f.absent = f.Candidate == 0
	return f
}

// StillAbsent reports whether a search for fp found no candidate, and the log
// shows that none has come since.
func (x *Index) StillAbsent(fp core.Fingerprint, f Finding) bool {
	s, e := x.locate(fp, 0)
	return f.absent && s.logged-f.logged <= logSize && s.loggedBlock(e, f.logged, s.logged) == 0
}
