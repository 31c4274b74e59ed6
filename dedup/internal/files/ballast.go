package files

import (
	"errors"
	"slices"
	"sync"
	"sync/atomic"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/diskio"
	"vhost-dedup/dedup/internal/pager"
)

// A quarter of the journal's size is kept as ballast, in this many parts. As it is
// spent, ever less may be done, so that its end is left for freeing space.
const (
	ballastParts = 64

	partsForGuests = ballastParts / 2     // guests may write until this many are spent
	partsForTables = ballastParts * 3 / 4 // and checkpoints take no more than this
)

// Ballast is space past the journal's end, which is given to the filesystem when it
// refuses a write. Overwriting takes new space on btrfs, and on XFS once
// a file has been copied. A copy does not share what lies past a file's end.
//
// Nothing records how much of it exists: spending a part that does not is harmless.
type Ballast struct {
	mu          sync.Mutex
	journal     diskio.File // nil where the filesystem overwrites in place
	start, part int64       // bytes
	missing     int64       // the parts below this may not exist
	spent       atomic.Int64
}

func (b *Ballast) open(journal diskio.File, size int64) {
	b.journal, b.start, b.missing = journal, size, ballastParts
	b.part = core.CeilDiv(size/4/ballastParts, core.BlockSize) * core.BlockSize
	if b.Refill(); b.journal != nil {
		// XFS would now keep what it took ahead while the journal grew.
		_ = journal.Release(size+ballastParts*b.part, size)
	}
}

// Refill takes back what the filesystem has room for.
func (b *Ballast) Refill() {
	b.mu.Lock()
	defer b.mu.Unlock()
	for b.journal != nil && b.missing > 0 {
		err := b.journal.SetAside(b.start+(b.missing-1)*b.part, b.part)
		if errors.Is(err, errors.ErrUnsupported) {
			b.journal = nil
		}
		if err != nil {
			return
		}
		b.missing--
		b.spent.Store(min(b.spent.Load(), b.missing))
	}
}

// Whole reports whether none is spent.
func (b *Ballast) Whole() bool { return b.spent.Load() == 0 }

// Low reports whether guests' writes must wait for a Refill.
func (b *Ballast) Low() bool { return b.spent.Load() > partsForGuests }

// Spent reports whether all changes must.
func (b *Ballast) Spent() bool { return b.spent.Load() == ballastParts }

// spend reports whether it has given up a part, of which limit may be gone.
func (b *Ballast) spend(limit int64) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	spent := b.spent.Load()
	if b.journal == nil || spent >= limit || b.journal.Release(b.start+spent*b.part, b.part) != nil {
		return false
	}
	b.missing = max(b.missing, b.spent.Add(1))
	return true
}

// A ballasted file spends ballast on a write that lacks room.
type ballasted struct {
	diskio.File
	ballast *Ballast
	limit   int64 // parts
}

func (f ballasted) WriteAt(p []byte, off int64) (int, error) {
	for {
		n, err := f.File.WriteAt(p, off)
		if !errors.Is(core.AsNoSpace(err), core.ErrNoSpace) || !f.ballast.spend(f.limit) {
			return n, err
		}
	}
}

// Allocate is for ranges that will be overwritten, which no copy may then share.
func (f ballasted) Allocate(off, n int64) error {
	err := f.File.Allocate(off, n)
	if err == nil {
		f.Unshare(off, n)
	}
	return err
}

// RewriteData repeats a guest's write that found no room. The pool's free blocks
// are no more its own than the journal is, and a guest must write before it can trim.
func (f *Files) RewriteData(block []byte, at core.PBN) error {
	_, err := ballasted{f.Device, &f.Ballast, partsForGuests}.WriteAt(block, at.Offset())
	return err
}

// openMetadata opens a file whose writes may spend ballast.
func (f *Files) openMetadata(name string, create bool) (diskio.File, error) {
	file, err := f.dir.Open(name, create)
	if err != nil {
		return nil, err
	}
	if !slices.Contains(pager.Names[:], name) {
		return ballasted{file, &f.Ballast, ballastParts}, nil
	}
	return ballasted{file, &f.Ballast, partsForTables}, nil
}
