package store

import (
	"cmp"
	"context"
	"errors"
	"iter"
	"slices"
	"sync"

	"vhost-dedup/internal/store/engine"
)

// A deleted deed's number is free again, so whoever takes the deed before it for the
// latest can create it a second time. SpareDeeds chooses only deeds for which that gives
// nobody the right to write. docs/migration.md has the argument.

const (
	// deedTail is how many of a name's latest deeds always stay.
	deedTail = 32
	// deedBatch is how many deeds are in memory at once.
	deedBatch = 256
)

// NextMayBePruned reports whether the deed after this one can be deleted, once this
// one's version is forgotten.
func (d *Deed) NextMayBePruned() bool {
	return !d.Offered && !d.Ended && d.Since != d.Number && d.Version != Ref{}
}

// A deedInChain is a deed with what the later ones show of it.
type deedInChain struct {
	Deed
	// outdated says that its owner has since named a later version, and so had read it.
	outdated bool
	inTail   bool
}

// deedChain leaves out the claims that late requests have created under freed numbers.
func deedChain(newestFirst iter.Seq[Deed], tail uint32) iter.Seq[deedInChain] {
	return func(yield func(deedInChain) bool) {
		var newest uint32
		var last Deed // of the tenure that the walk is in
		for d := range newestFirst {
			newest = max(newest, d.Number)
			switch {
			case d.Since == 0: // it is damaged
			case last.Since == 0 || d.Number < last.Since:
				last = d
			case d.Since != last.Since:
				continue
			}
			if !yield(deedInChain{d, d.Since > 0 && d.Version.Number < last.Version.Number, d.Number+tail > newest}) {
				return
			}
		}
	}
}

// SpareDeeds returns the numbers of those of a name's deeds that may be deleted, at any
// later time. A deed that is damaged has only its number.
func SpareDeeds(newestFirst iter.Seq[Deed], tail uint32, isLive func(Ref) bool) (spare []uint32) {
	var candidate uint32 // is spare unless the deed before it needs a successor
	for d := range deedChain(newestFirst, tail) {
		settled := d.outdated && d.NextMayBePruned() && !isLive(d.Version)
		// One that is gone was settled, or it would have stayed.
		if candidate > 0 && (settled || d.Number+1 < candidate) {
			spare = append(spare, candidate)
		}
		if candidate = 0; settled && !d.inTail {
			candidate = d.Number
		}
	}
	return spare
}

// A deedScan reads all deeds of one name.
type deedScan struct {
	*Store
	name string

	live   map[string][]Version // by the name of the versions
	damage []error
	needs  bool  // a later release has written one
	unsure bool  // a version is damaged
	err    error // that has cut the scan short
}

// eachDeedName has one name's listing in memory at a time.
func (s *Store) eachDeedName(ctx context.Context, do func(ctx context.Context, name string) error) error {
	names, err := s.objects.Folders(ctx, deedsPrefix)
	for _, name := range names {
		if err == nil && checkName(name) == nil {
			err = do(ctx, name)
		}
	}
	return err
}

func (s *Store) newDeedScan(name string) *deedScan {
	return &deedScan{Store: s, name: name, live: map[string][]Version{}}
}

func (s *deedScan) newestFirst(ctx context.Context) iter.Seq[Deed] {
	return func(yield func(Deed) bool) {
		var listed []engine.Object
		listed, s.err = s.objects.List(ctx, deedsOf(s.name), "")
		slices.Reverse(listed)
		for batch := range slices.Chunk(listed, deedBatch) {
			for _, d := range s.readBatch(ctx, batch) {
				if s.err != nil || d.Number > 0 && !yield(d) {
					return
				}
			}
		}
	}
}

// readBatch gives the zero Deed for an object that is none, or is gone.
func (s *deedScan) readBatch(ctx context.Context, batch []engine.Object) []Deed {
	deeds, damage := make([]Deed, len(batch)), make([]error, len(batch))
	s.err = cmp.Or(s.err, each(ctx, fanOut, batch, func(ctx context.Context, i int, object engine.Object) error {
		prefix, number, ok := parseNumbered(object.Name)
		if !ok || prefix != deedsOf(s.name) {
			return nil
		}
		switch err := s.readRecord(ctx, object.Name, &deeds[i]); {
		case errors.Is(err, ErrDamaged):
			deeds[i], damage[i] = Deed{Number: number}, err
		case !errors.Is(err, engine.ErrNotFound):
			return err
		}
		return nil
	}))
	s.damage = append(s.damage, slices.DeleteFunc(damage, func(err error) bool { return err == nil })...)
	s.needs = s.needs || slices.ContainsFunc(deeds, func(d Deed) bool { return d.Needs > 0 })
	return deeds
}

// isLive must follow the listing of the deeds, so that their versions exist. In doubt it says yes.
func (s *deedScan) isLive(ctx context.Context, version Ref) bool {
	versions, listed := s.live[version.Name]
	if !listed {
		var err error
		versions, err = s.List(ctx, version.Name)
		s.live[version.Name], s.unsure, s.err = versions, s.unsure || err != nil, cmp.Or(s.err, unlessDamage(err))
	}
	return s.unsure || slices.ContainsFunc(versions, func(v Version) bool { return v.Ref.Number == version.Number })
}

// pruneDeeds leaves alone a name whose deeds may mean more than this release knows.
func (s *Store) pruneDeeds(ctx context.Context, name string) error {
	scan := s.newDeedScan(name)
	// A claim under way may have pinned its version. Pins are read second, since one precedes its version's tombstone.
	pins := sync.OnceValues(func() ([]Pin, error) { return s.Pins(ctx) })
	spare := SpareDeeds(scan.newestFirst(ctx), deedTail, func(version Ref) bool {
		if scan.isLive(ctx, version) {
			return true
		}
		held, err := pins()
		return err != nil || slices.ContainsFunc(held, func(p Pin) bool { return p.Version.Ref == version })
	})
	if scan.err != nil || scan.needs {
		return scan.err
	}
	return each(ctx, fanOut, spare, func(ctx context.Context, _ int, number uint32) error {
		return s.objects.Delete(ctx, numbered(deedsOf(name), number))
	})
}
