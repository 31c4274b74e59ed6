package store

import (
	"context"
	"errors"

	"vhost-dedup/internal/store/format"
	"vhost-dedup/internal/store/index"
)

// usablePacks is the generation of each pack that a push may build on.
type usablePacks map[format.PackID]listedPack

type listedPack struct {
	name format.PackName
	size int64 // zero for a pack of the push itself, which no listing has shown
}

// indexUsablePacks returns those of the listed packs that a push may build on, and
// enters the blocks of new ones in the local index.
func (s *Store) indexUsablePacks(ctx context.Context, listed packList, plan format.PrunePlan, bad damagedSet) (usablePacks, error) {
	packs := usablePacks{}
	for id, name := range listed.newest() {
		// An empty object holds nothing, whatever its cached table says.
		if size := listed[name]; size > 0 {
			packs[id] = listedPack{name, size}
		}
	}
	s.sweepTables(packs)
	s.index.Flush() // for the marks
	var unknown []format.PackName
	for id, pack := range packs {
		name := pack.name
		if !plan.Allows(name) || bad[id.String()] {
			delete(packs, id)
		} else if s.index.Get(s.indexedMark(name)).At.IsHole() {
			unknown = append(unknown, name)
		}
	}
	return packs, each(ctx, min(fanOut, int(s.memory>>22)), unknown, func(ctx context.Context, _ int, name format.PackName) error {
		return unlessDamage(s.indexPack(ctx, name))
	})
}

// sweepTables drops the tables of packs that are gone, once in each epoch.
func (s *Store) sweepTables(present usablePacks) {
	if now := s.epoch.Load(); s.swept.Swap(now) != now {
		s.packReader.dir.sweep(func(id format.PackID) bool {
			_, ok := present[id]
			return ok || id.Born() >= format.Epoch(now)
		})
	}
}

// indexedMark is the key of an entry that says that a pack's blocks have been
// entered. It is in the index so as to be lost with them.
func (s *Store) indexedMark(name format.PackName) format.Hash {
	return s.keys.Hash([]byte(name.String()))
}

func (s *Store) markIndexed(name format.PackName) {
	s.index.PutLast(index.Entry{Hash: s.indexedMark(name), At: format.Location{Pack: name.ID}})
}

func (s *Store) indexPack(ctx context.Context, name format.PackName) error {
	t, err := s.packReader.tableOf(ctx, name)
	if err != nil {
		return err
	}
	for _, f := range t.Frames {
		for o := f.First; !f.IsPage() && o < f.First+format.FrameBlocks; o++ {
			if !f.Holds(o) {
				continue
			}
			hash, err := s.packReader.hash(ctx, t, o)
			if err != nil {
				return err
			}
			s.index.Put(index.Entry{Hash: hash, At: format.Location{Pack: name.ID, Ordinal: o}})
		}
	}
	s.markIndexed(name)
	return nil
}

// holds asks a pack's authenticated table whether the index is right.
func (s *Store) holds(ctx context.Context, pack listedPack, at format.Location, hash format.Hash) (bool, error) {
	t, err := s.packReader.tableOf(ctx, pack.name)
	if err != nil {
		return false, err
	}
	if pack.size != 0 && pack.size != int64(t.ObjectSize()) {
		return false, damaged(pack.name.String(), errCut)
	}
	found, err := s.packReader.hash(ctx, t, at.Ordinal)
	if errors.Is(err, errThinned) {
		return false, nil
	}
	return err == nil && found == hash, err
}
