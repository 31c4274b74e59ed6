package store

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"golang.org/x/sync/semaphore"

	"vhost-dedup/internal/store/engine"
	"vhost-dedup/internal/store/format"
)

// A packReader reads from packs, whichever generation they are in by now.
type packReader struct {
	objects *engine.Client
	keys    *format.Keys
	codec   *format.Codec
	dir     tableCache

	tables *lru[format.PackID, *format.Table]
	groups *lru[packPart, []format.Hash]
	frames *lru[packPart, []byte] // authenticated, and still compressed
	pages  *lru[format.Location, format.Page]

	// Bytes on their way. Small requests have their own, so that a guest's read
	// does not queue behind a pull.
	small, large *semaphore.Weighted
	maxRequest   int
}

// A packPart is a frame or a group of hashes.
type packPart struct {
	pack   format.PackName
	number int
}

// newPackReader keeps budget bytes, and has about as many on their way.
func (s *Store) newPackReader(dir tableCache, budget int64) *packReader {
	return &packReader{
		objects: s.objects, keys: s.keys, codec: s.codec, dir: dir,
		tables:     newLRU[format.PackID](budget/4, func(t *format.Table) int { return 1024 + 16*len(t.Frames) }),
		groups:     newLRU[packPart](budget/16, func(h []format.Hash) int { return 16 * len(h) }),
		frames:     newLRU[packPart](budget/2, func(b []byte) int { return cap(b) }),
		pages:      newLRU[format.Location](budget*3/16, func(p format.Page) int { return 18 * cap(p.Runs) }),
		small:      semaphore.NewWeighted(budget / 4),
		large:      semaphore.NewWeighted(budget * 3 / 4),
		maxRequest: int(min(budget/4, 2<<20)),
	}
}

// table returns the table that a pack was last known to have.
func (r *packReader) table(ctx context.Context, id format.PackID) (*format.Table, error) {
	return r.tables.get(ctx, id, func() (*format.Table, error) {
		if t := r.dir.table(r.keys, id); t != nil {
			return t, nil
		}
		t, _, err := r.fetchTable(ctx, format.PackName{ID: id})
		if errors.Is(err, errMissing) {
			return r.currentTable(ctx, format.PackName{ID: id}, err)
		}
		return t, err
	})
}

// tableOf returns the table of exactly a listed generation. No other may vouch
// for it: a later one may be from before the store was restored.
func (r *packReader) tableOf(ctx context.Context, name format.PackName) (*format.Table, error) {
	t, err := r.table(ctx, name.ID)
	if err != nil || t.Name == name {
		return t, err
	}
	if t, _, err = r.fetchTable(ctx, name); err == nil {
		r.tables.put(name.ID, t)
	}
	return t, err
}

// currentTable looks for the generation that has replaced old, and returns failure
// if there is none. In a restored store it may be an earlier one.
func (r *packReader) currentTable(ctx context.Context, old format.PackName, failure error) (*format.Table, error) {
	// A listing can miss both a generation that comes and the one that goes.
	for range 3 {
		packs, err := listPacks(ctx, r.objects, old.ID.Prefix())
		if err != nil {
			return nil, err
		}
		newest, listed := packs.newest()[old.ID]
		if !listed {
			continue
		}
		if newest == old {
			break
		}
		if t, _, err := r.fetchTable(ctx, newest); !errors.Is(err, errMissing) {
			return t, err
		}
	}
	return nil, failure
}

// fetchTable reads a table from the store, with all its hashes.
func (r *packReader) fetchTable(ctx context.Context, name format.PackName) (*format.Table, []format.Hash, error) {
	raw, err := r.readStart(ctx, name)
	if err != nil {
		return nil, nil, err
	}
	n := len(raw)
	t, err := r.keys.ParseTable(name, raw)
	if err != nil {
		return nil, nil, damaged(name.String(), err)
	}
	if raw = slices.Grow(raw, max(t.Size-n, 0))[:t.Size]; n < t.Size {
		if err := r.readRange(ctx, name, n, raw[n:]); err != nil {
			return nil, nil, err
		}
	}
	hashes := make([]format.Hash, 0, t.Blocks)
	for group := range t.Groups() {
		from, to := t.GroupRange(group)
		some, err := t.OpenGroup(group, raw[from:to])
		if err != nil {
			return nil, nil, damaged(name.String(), err)
		}
		hashes = append(hashes, some...)
	}
	r.dir.keep(name, raw)
	return t, hashes, nil
}

// readStart returns enough of a pack for its directory.
func (r *packReader) readStart(ctx context.Context, name format.PackName) ([]byte, error) {
	raw := make([]byte, format.MaxDirectory)
	n, err := r.objects.Get(ctx, name.String(), 0, raw)
	return raw[:n], required(name.String(), err)
}

func (r *packReader) readRange(ctx context.Context, name format.PackName, offset int, buf []byte) error {
	n, err := r.objects.Get(ctx, name.String(), int64(offset), buf)
	if err == nil && n < len(buf) {
		return damaged(name.String(), errCut)
	}
	return required(name.String(), err)
}

// withTable calls use with a pack's table, and again if that generation was replaced.
func (r *packReader) withTable(ctx context.Context, id format.PackID, use func(*format.Table) error) error {
	t, err := r.table(ctx, id)
	for err == nil {
		if err = use(t); !maybePruned(err) {
			break
		}
		if t, err = r.currentTable(ctx, t.Name, err); err == nil {
			r.tables.put(id, t)
		}
	}
	return err
}

// findBlock returns the number of the frame that holds a block.
func findBlock(t *format.Table, o format.Ordinal) (int, error) {
	frame, ok := t.Find(o)
	if !ok || t.Frames[frame].IsPage() {
		return 0, damaged(t.Name.String(), errThinned)
	}
	return frame, nil
}

// hash returns the hash of a block.
func (r *packReader) hash(ctx context.Context, t *format.Table, o format.Ordinal) (format.Hash, error) {
	frame, err := findBlock(t, o)
	if err != nil {
		return format.Hash{}, err
	}
	rank := int(t.Frames[frame].Rank) + t.Frames[frame].Index(o)
	group := rank / format.GroupHashes
	hashes, err := r.groups.get(ctx, packPart{t.Name, group}, func() ([]format.Hash, error) {
		if hashes, err := r.dir.group(t, group); err == nil {
			return hashes, nil
		}
		_, all, err := r.fetchTable(ctx, t.Name)
		if err != nil {
			return nil, err
		}
		if len(all) != t.Blocks {
			return nil, damaged(t.Name.String(), format.ErrMalformed)
		}
		return slices.Clone(all[group*format.GroupHashes : min((group+1)*format.GroupHashes, len(all))]), nil
	})
	if err != nil {
		return format.Hash{}, err
	}
	return hashes[rank%format.GroupHashes], nil
}

// packList is the size of each generation of some packs.
type packList map[format.PackName]int64

func listPacks(ctx context.Context, objects *engine.Client, prefix string) (packList, error) {
	listed, err := objects.List(ctx, prefix, "")
	packs := make(packList, len(listed))
	for _, object := range listed {
		if name, ok := format.ParsePackName(object.Name); ok {
			packs[name] = object.Size
		}
	}
	return packs, err
}

// newest returns the generation that counts of each pack.
func (l packList) newest() map[format.PackID]format.PackName {
	newest := make(map[format.PackID]format.PackName, len(l))
	for name := range l {
		if known := newest[name.ID]; cmp.Or(cmp.Compare(name.Generation, known.Generation), cmp.Compare(name.Tag, known.Tag)) >= 0 {
			newest[name.ID] = name
		}
	}
	return newest
}
