package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"golang.org/x/sync/errgroup"

	"vhost-dedup/internal/store/format"
	"vhost-dedup/internal/store/index"
)

// readWindow is how many blocks of one Read are worked on at once.
const readWindow = 2048

// Extent is some blocks of a volume that all hold data, or are all holes.
type Extent struct {
	First, Count int64
	Hole         bool
}

// Local is the pool that a Reader reads for. It is called from many goroutines.
type Local interface {
	// Fingerprint returns the fingerprint of a block's content.
	Fingerprint(block []byte) Fingerprint
	// ReadBlock fills block with the content that has a fingerprint, if the pool
	// holds it. What it gives is verified, so it may be wrong.
	ReadBlock(fp Fingerprint, block []byte) bool
}

// Reader reads one version. It is safe for concurrent use and needs no closing.
// All Readers of a Store share its caches and its downloads.
type Reader struct {
	store   *Store
	version Version
	local   Local
}

// NewReader makes no request. Unless local is nil, blocks that it has pushed or
// pulled before come from it, and the others are remembered for it. Unless v is
// pinned, reads may fail once it is forgotten.
func (s *Store) NewReader(v Version, local Local) *Reader { return &Reader{s, v, local} }

func (r *Reader) describe(err error) error {
	if errors.Is(err, ErrDamaged) {
		return fmt.Errorf("read %s: %w", r.version.Ref, err)
	}
	return err
}

// Read fills dst, which is whole blocks, from a block on. Holes read as zeros.
// After a *LossError, all blocks but those that it names are right.
// It does not read ahead: for a pull, run about four Reads of 4 MiB at once.
func (r *Reader) Read(ctx context.Context, first int64, dst []byte) (err error) {
	if len(dst)%BlockSize != 0 {
		return fmt.Errorf("%w: a read of %d bytes is not whole blocks", ErrInvalid, len(dst))
	}
	if count, blocks := int64(len(dst)/BlockSize), r.version.Blocks(); first < 0 || count > blocks-first {
		return fmt.Errorf("%w: %d blocks from %d on are not among the %d of %s", ErrInvalid, count, first, blocks, r.version.Ref)
	}
	var lost losses
	for ; err == nil && len(dst) > 0; first += readWindow {
		n := min(len(dst), readWindow*BlockSize)
		err, dst = r.readWindow(ctx, first, dst[:n], &lost), dst[n:]
	}
	return r.describe(cmp.Or(err, lost.err()))
}

func (r *Reader) readWindow(ctx context.Context, first int64, dst []byte, lost *losses) error {
	next, end := first, first+int64(len(dst)/BlockSize) // the blocks before next are wanted or cleared
	byPack := map[format.PackID][]blockRead{}
	walk := dataWalk{packReader: r.store.packReader, first: first, end: end}
	walk.visit = func(block int64, at format.Location) error {
		clear(dst[(next-first)*BlockSize : (block-first)*BlockSize])
		next = block + 1
		byPack[at.Pack] = append(byPack[at.Pack], blockRead{at.Ordinal, dst[(block-first)*BlockSize:][:BlockSize], block})
		return nil
	}
	walk.unreadable = func(e Extent, err error) error { return lost.add(err, e) }
	if err := walk.run(ctx, r.version.tree, format.TopLevel, 0); err != nil {
		return err
	}
	clear(dst[(next-first)*BlockSize:])
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(fanOut)
	for id, reads := range byPack {
		group.Go(func() error {
			passed, err := r.store.packReader.withDirectory(ctx, id, func(t *format.Table) (err error) {
				reads, err = r.readPack(ctx, t, reads)
				return err
			})
			var left []Extent
			for _, w := range reads {
				left = append(left, Extent{First: w.block, Count: 1})
			}
			r.store.markIfDamaged(ctx, id, cmp.Or(err, passed))
			return lost.add(cmp.Or(err, passed), left...)
		})
	}
	return group.Wait()
}

// readPack returns the reads that it has not filled.
func (r *Reader) readPack(ctx context.Context, t *format.Table, reads []blockRead) ([]blockRead, error) {
	s := r.store
	if r.local == nil {
		return s.packReader.salvageBlocks(ctx, t, reads)
	}
	remote, hashes := make([]blockRead, 0, len(reads)), make([]format.Hash, 0, len(reads))
	for i, w := range reads {
		hash, err := s.packReader.hash(ctx, t, w.ordinal)
		if errors.Is(err, ErrDamaged) { // a hash only spares a download
			return s.packReader.salvageBlocks(ctx, t, append(remote, reads[i:]...))
		} else if err != nil {
			return reads, err
		}
		fp := s.index.Get(hash).Fingerprint
		if fp == (Fingerprint{}) || !r.local.ReadBlock(fp, w.dst) || s.keys.Hash(w.dst) != hash {
			remote, hashes = append(remote, w), append(hashes, hash)
		}
	}
	if left, err := s.packReader.salvageBlocks(ctx, t, remote); err != nil {
		return left, err
	}
	for i, w := range remote {
		s.index.Put(index.Entry{Hash: hashes[i], Fingerprint: r.local.Fingerprint(w.dst), At: format.Location{Pack: t.Name.ID, Ordinal: w.ordinal}})
	}
	return nil, nil
}

// dataReach is the most blocks that NextData follows a run for. Going to its end
// would keep a fill waiting for the whole manifest.
const dataReach = 1 << 14

var errRunEnds = errors.New("the run ends")

// NextData returns the first run of data from a block on, which is empty if there is
// none. What a damaged page stands for counts as data. If that is where it was asked
// to look, the error is a *LossError.
func (r *Reader) NextData(ctx context.Context, first int64) (run Extent, err error) {
	var lost losses
	walk := dataWalk{packReader: r.store.packReader, first: first, end: r.version.Blocks()}
	walk.visit = func(block int64, _ format.Location) error {
		if run.Count == 0 {
			run.First = block
		}
		if block != run.First+run.Count || run.Count == dataReach {
			return errRunEnds
		}
		run.Count++
		return nil
	}
	walk.unreadable = func(e Extent, err error) error {
		if e.First == first {
			_ = lost.add(err, e) // it is damage
		} else if run.Count == 0 {
			run = Extent{First: e.First, Count: 1}
		}
		return errRunEnds
	}
	if err = walk.run(ctx, r.version.tree, format.TopLevel, 0); errors.Is(err, errRunEnds) {
		err = lost.err()
	}
	return run, r.describe(err)
}

// A dataWalk visits the blocks of a range that hold data, in order.
type dataWalk struct {
	packReader *packReader
	first, end int64
	visit      func(block int64, at format.Location) error
	// unreadable gets the blocks of a damaged page.
	unreadable func(blocks Extent, damage error) error
}

// run walks the page of a level that begins at a block.
func (w dataWalk) run(ctx context.Context, at format.Location, level int, start int64) error {
	if at.IsHole() {
		return nil
	}
	page, err := w.packReader.readablePage(ctx, at, level)
	span := format.EntryBlocks(level)
	if errors.Is(err, ErrDamaged) {
		first := max(start, w.first)
		return w.unreadable(Extent{First: first, Count: min(start+span*format.Fanout, w.end) - first}, err)
	}
	for i := max(w.first-start, 0) / span; err == nil && i < format.Fanout && start+i*span < w.end; i++ {
		if entry := page.At(int(i)); level > 0 {
			err = w.run(ctx, entry, level-1, start+i*span)
		} else if !entry.IsHole() {
			err = w.visit(start+i, entry)
		}
	}
	return err
}
