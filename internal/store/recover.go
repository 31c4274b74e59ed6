package store

import (
	"context"
	"errors"

	"vhost-dedup/internal/store/format"
	"vhost-dedup/internal/store/index"
)

// Recover calls found with the content of each of some blocks that this pool
// has pushed or pulled and that the store still holds, and passes over the rest.
// found must verify the fingerprint, and must not keep the block. Each call reads
// the whole local index, so ask for many at once.
func (s *Store) Recover(ctx context.Context, fingerprints []Fingerprint, found func(fp Fingerprint, block []byte)) error {
	wanted := map[Fingerprint]bool{}
	for _, fp := range fingerprints {
		wanted[fp] = fp != Fingerprint{}
	}
	block := make([]byte, BlockSize)
	indexed := false
	for _, entry := range s.index.Search(ctx, wanted) {
		if !wanted[entry.Fingerprint] {
			continue
		}
		ok, err := s.readEntry(ctx, entry, block)
		if err == nil && !ok {
			// Its pack may be gone, and another host may have sent the block again.
			if !indexed {
				var listed packList
				if listed, err = listPacks(ctx, s.objects, format.Packs); err == nil {
					_, err = s.indexUsablePacks(ctx, listed, format.PrunePlan{}, nil)
				}
				indexed = true
			}
			if err == nil {
				ok, err = s.readEntry(ctx, s.index.Get(entry.Hash), block)
			}
		}
		if err != nil {
			return err
		}
		if ok {
			wanted[entry.Fingerprint] = false
			found(entry.Fingerprint, block)
		}
	}
	return context.Cause(ctx)
}

func (s *Store) readEntry(ctx context.Context, entry index.Entry, block []byte) (ok bool, err error) {
	if entry.At.IsHole() {
		return false, nil
	}
	_, err = s.packReader.withDirectory(ctx, entry.At.Pack, func(t *format.Table) error {
		return s.packReader.readBlocks(ctx, t, []blockRead{{ordinal: entry.At.Ordinal, dst: block}})
	})
	if errors.Is(err, ErrDamaged) {
		return false, nil
	}
	return err == nil && s.keys.Hash(block) == entry.Hash, err
}
