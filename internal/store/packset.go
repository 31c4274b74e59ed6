package store

import (
	"bytes"
	"context"
	"errors"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"vhost-dedup/internal/store/format"
)

// A packSet holds every pack that a version needs, and perhaps some that it no longer does.
type packSet map[format.PackID]bool

// The cache keeps the packSet of each name's last push, which spares the next one
// the whole manifest. The seal ties the file to its version, so any other is a miss.
func (s *Store) packSetPath(name string) string { return filepath.Join(s.cacheDir, "needs", name) }

func packSetSeal(id ID) string { return "needs/" + string(id) }

func (s *Store) savePackSet(ref Ref, needs packSet) {
	var plain []byte
	for id := range needs {
		plain = append(plain, id[:]...)
	}
	if path := s.packSetPath(ref.Name); os.MkdirAll(filepath.Dir(path), 0o700) == nil {
		_ = os.WriteFile(path, s.keys.Seal(packSetSeal(ref.ID), plain), 0o600) // it is only a cache
	}
}

func (s *Store) loadPackSet(ref Ref) (needs packSet, ok bool) {
	sealed, _ := os.ReadFile(s.packSetPath(ref.Name))
	plain, err := s.keys.Open(packSetSeal(ref.ID), sealed)
	if err != nil {
		return nil, false
	}
	needs = packSet{}
	for ids := bytes.NewBuffer(plain); ids.Len() >= len(format.PackID{}); {
		needs[format.PackID(ids.Next(len(format.PackID{})))] = true
	}
	return needs, true
}

// verifyPacks returns the packs of a version once it has seen that each is there at
// its full length, and otherwise ErrDamaged. It reads none of their data.
func (s *Store) verifyPacks(ctx context.Context, v Version, listed packList) (packSet, error) {
	if needs, ok := s.loadPackSet(v.Ref); ok {
		if err := s.verifyLengths(ctx, needs, listed); !errors.Is(err, ErrDamaged) {
			return needs, err
		}
	}
	marked, err := s.newMarks()
	if err != nil {
		return nil, err
	}
	defer marked.close()
	if err := (marker{marked, s.packReader, nil}).mark(ctx, v.tree, format.TopLevel); err != nil {
		return nil, err
	}
	needs := packSet{}
	for id := range marked.places {
		needs[id] = true
	}
	return needs, s.verifyLengths(ctx, needs, listed)
}

func (s *Store) verifyLengths(ctx context.Context, needs packSet, listed packList) error {
	newest := listed.newest()
	return each(ctx, fanOut, slices.Collect(maps.Keys(needs)), func(ctx context.Context, _ int, id format.PackID) error {
		if name, ok := newest[id]; ok {
			if t, err := s.packReader.tableOf(ctx, name); unlessDamage(err) != nil || err == nil && listed[name] == int64(t.ObjectSize()) {
				return err
			}
		}
		// The listing proves nothing: a prune may have been thinning this pack.
		return s.packReader.withTable(ctx, id, func(t *format.Table) error {
			return s.packReader.readRange(ctx, t.Name, t.ObjectSize()-1, make([]byte, 1))
		})
	})
}
