package store

import (
	"context"
	"errors"
	"strings"

	"vhost-dedup/internal/store/format"
	"vhost-dedup/internal/store/index"
)

const (
	prunesPrefix  = "prunes/"
	damagedPrefix = "damaged/" // then the ID of a pack or a version that a check found bad
)

func planObject(number format.Epoch) string { return numbered(prunesPrefix, uint32(number)) }

// An epoch is the latest record of any prune.
type epoch struct {
	number format.Epoch
	size   int64
}

// latestEpoch lists from the last record that this Store saw, or all of them if
// that is gone, as from a restored store.
func (s *Store) latestEpoch(ctx context.Context) (latest epoch, err error) {
	known := format.Epoch(s.epoch.Load())
	if latest, err = s.epochAfter(ctx, max(known, 1)-1); err == nil && latest.number == 0 && known > 1 {
		latest, err = s.epochAfter(ctx, 0)
	}
	if err == nil {
		s.epoch.Store(uint32(latest.number))
	}
	return latest, err
}

func (s *Store) epochAfter(ctx context.Context, after format.Epoch) (latest epoch, err error) {
	listed, err := s.objects.List(ctx, prunesPrefix, planObject(after))
	for _, object := range listed {
		if prefix, number, ok := parseNumbered(object.Name); ok && prefix == prunesPrefix {
			latest = epoch{format.Epoch(number), object.Size}
		}
	}
	return latest, err
}

// readPlan remembers nothing: a restored store gives a number to another record.
func (s *Store) readPlan(ctx context.Context, e epoch) (format.PrunePlan, error) {
	if e.number == 0 {
		return format.PrunePlan{}, nil
	}
	object := planObject(e.number)
	plain, err := s.readSealed(ctx, object, int(min(max(e.size, 1), int64(format.MaxPrunePlan+format.Overhead))))
	if err != nil {
		return format.PrunePlan{}, required(object, err)
	}
	plan, err := format.ParsePrunePlan(e.number, plain)
	return plan, damaged(object, err)
}

// damagedSet is the IDs of the packs and versions that nothing new may build on.
type damagedSet map[string]bool

func (s *Store) readDamagedSet(ctx context.Context) (damagedSet, error) {
	listed, err := s.objects.List(ctx, damagedPrefix, "")
	bad := damagedSet{}
	for _, object := range listed {
		var pack format.PackID
		if id := strings.TrimPrefix(object.Name, damagedPrefix); ID(id).valid() || pack.UnmarshalText([]byte(id)) == nil {
			bad[id] = true
		}
	}
	return bad, err
}

// usablePacks is the generation of each pack that a push may build on.
type usablePacks map[format.PackID]listedPack

type listedPack struct {
	name format.PackName
	size int64 // zero for a pack of the push itself, which no listing has shown
}

// survey lists the packs, and enters the blocks of new ones in the local index.
func (s *Store) survey(ctx context.Context, plan format.PrunePlan, bad damagedSet) (usablePacks, error) {
	listed, err := listPacks(ctx, s.objects, format.Packs)
	if err != nil {
		return nil, err
	}
	return s.indexUsablePacks(ctx, listed, plan, bad)
}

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
