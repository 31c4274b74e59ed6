package store

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"maps"
	"slices"
	"sync"

	"vhost-dedup/internal/store/format"
)

// A LossError is ErrDamaged from a read that has gone on past the damage.
type LossError struct {
	// Lost are the blocks that cannot be read, in order. There are none if the
	// damage has spared all content, as that to a pack's hashes does.
	Lost  []Extent
	cause error
}

func (e *LossError) Error() string { return e.cause.Error() }
func (e *LossError) Unwrap() error { return e.cause }

// losses collects a LossError from many goroutines.
type losses struct {
	mu    sync.Mutex
	lost  []Extent
	cause error
}

// add notes damage, and returns any other error.
func (l *losses) add(err error, lost ...Extent) error {
	if !errors.Is(err, ErrDamaged) {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.cause == nil || len(l.lost) == 0 && len(lost) > 0 {
		l.cause = err
	}
	l.lost = append(l.lost, lost...)
	return nil
}

func (l *losses) err() error {
	if l.cause == nil {
		return nil
	}
	slices.SortFunc(l.lost, func(a, b Extent) int { return cmp.Compare(a.First, b.First) })
	var joined []Extent
	for _, e := range l.lost {
		if last := len(joined) - 1; last >= 0 && joined[last].First+joined[last].Count == e.First {
			joined[last].Count += e.Count
		} else {
			joined = append(joined, e)
		}
	}
	return &LossError{joined, l.cause}
}

// withDirectory is withTable, but makes do with the directory of a table that is
// otherwise damaged: each frame has a seal of its own. It then also returns the
// damage that it has passed over.
func (r *packReader) withDirectory(ctx context.Context, id format.PackID, use func(*format.Table) error) (passed, err error) {
	var ofUse error
	err = r.withTable(ctx, id, func(t *format.Table) error { ofUse = use(t); return ofUse })
	damage, isDamage := errors.AsType[*damageError](err)
	if !isDamage || errors.Is(err, ofUse) || errors.Is(err, errMissing) {
		return nil, err
	}
	name, _ := format.ParsePackName(damage.object)
	t, errDirectory := r.fetchDirectory(ctx, name)
	if errDirectory != nil {
		return nil, errDirectory
	}
	return err, use(t)
}

// fetchDirectory reads a table without its hashes. The directory's length is the
// one part of a pack that has no seal, so if it does not serve, each other is tried.
func (r *packReader) fetchDirectory(ctx context.Context, name format.PackName) (*format.Table, error) {
	const entryBytes = 8
	raw, err := r.readStart(ctx, name)
	if err != nil {
		return nil, err
	}
	t, err := r.keys.ParseTable(name, raw)
	for length := format.Overhead + entryBytes; err != nil && length < len(raw); length += entryBytes {
		binary.LittleEndian.PutUint32(raw, uint32(length))
		t, err = r.keys.ParseTable(name, raw)
	}
	return t, damaged(name.String(), err)
}

// readablePage is page for one who reads content, and builds nothing on the pack.
func (r *packReader) readablePage(ctx context.Context, at format.Location, level int) (format.Page, error) {
	return r.pageBy(ctx, at, level, func(ctx context.Context, id format.PackID, use func(*format.Table) error) error {
		_, err := r.withDirectory(ctx, id, use)
		return err
	})
}

// salvageBlocks is readBlocks, but damage costs only the frames that it lies in.
// It returns the reads that it has not filled.
func (r *packReader) salvageBlocks(ctx context.Context, t *format.Table, reads []blockRead) (left []blockRead, damage error) {
	switch err := r.readBlocks(ctx, t, reads); {
	case err == nil:
		return nil, nil
	case !errors.Is(err, ErrDamaged), errors.Is(err, errMissing):
		return reads, err
	}
	const noFrame = -1
	byFrame := map[int][]blockRead{}
	for _, w := range reads {
		frame, err := findBlock(t, w.ordinal)
		if err != nil {
			frame = noFrame
		}
		byFrame[frame] = append(byFrame[frame], w)
	}
	for _, frame := range slices.Sorted(maps.Keys(byFrame)) {
		err := r.readBlocks(ctx, t, byFrame[frame])
		if err != nil && !errors.Is(err, ErrDamaged) {
			return reads, err
		}
		if err != nil {
			left = append(left, byFrame[frame]...)
		}
		// These make the caller look for another generation of the pack.
		if damage == nil || maybePruned(err) {
			damage = err
		}
	}
	return left, damage
}
