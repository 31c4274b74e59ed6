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

// A deleted record's number is free again, so whoever takes the record before it for the
// latest can create it a second time. SpareOwnerships chooses only records for which that gives
// nobody the right to write. docs/internals/ownership.md has the argument.

const (
	// ownershipTail is how many of a name's latest records always stay.
	ownershipTail = 32
	// ownershipBatch is how many records are in memory at once.
	ownershipBatch = 256
)

// NextMayBePruned reports whether the record after this one can be deleted, once this
// one's version is forgotten.
func (d *Ownership) NextMayBePruned() bool {
	return !d.Offered && !d.Ended && d.Since != d.Number && d.Version != Ref{}
}

// A recordInChain is a record with what the later ones show of it.
type recordInChain struct {
	Ownership
	// outdated says that its owner has since named a later version, and so had read it.
	outdated bool
	inTail   bool
}

// ownershipChain leaves out the claims that late requests have created under freed numbers.
func ownershipChain(newestFirst iter.Seq[Ownership], tail uint32) iter.Seq[recordInChain] {
	return func(yield func(recordInChain) bool) {
		var newest uint32
		var last Ownership // of the epoch that the walk is in
		for d := range newestFirst {
			newest = max(newest, d.Number)
			switch {
			case d.Since == 0: // it is damaged
			case last.Since == 0 || d.Number < last.Since:
				last = d
			case d.Since != last.Since:
				continue
			}
			if !yield(recordInChain{d, d.Since > 0 && d.Version.Number < last.Version.Number, d.Number+tail > newest}) {
				return
			}
		}
	}
}

// SpareOwnerships returns the numbers of those of a name's records that may be deleted, at any
// later time. A record that is damaged has only its number.
func SpareOwnerships(newestFirst iter.Seq[Ownership], tail uint32, isLive func(Ref) bool) (spare []uint32) {
	var candidate uint32 // is spare unless the record before it needs a successor
	for d := range ownershipChain(newestFirst, tail) {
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

// A ownershipScan reads all records of one name.
type ownershipScan struct {
	*Store
	name string

	live   map[string][]Version // by the name of the versions
	damage []error
	needs  bool  // a later release has written one
	unsure bool  // a version is damaged
	err    error // that has cut the scan short
}

// eachOwnedName has one name's listing in memory at a time.
func (s *Store) eachOwnedName(ctx context.Context, do func(ctx context.Context, name string) error) error {
	names, err := s.objects.Folders(ctx, ownershipPrefix)
	for _, name := range names {
		if err == nil && checkName(name) == nil {
			err = do(ctx, name)
		}
	}
	return err
}

func (s *Store) newOwnershipScan(name string) *ownershipScan {
	return &ownershipScan{Store: s, name: name, live: map[string][]Version{}}
}

func (s *ownershipScan) newestFirst(ctx context.Context) iter.Seq[Ownership] {
	return func(yield func(Ownership) bool) {
		var listed []engine.Object
		listed, s.err = s.objects.List(ctx, ownershipsOf(s.name), "")
		slices.Reverse(listed)
		for batch := range slices.Chunk(listed, ownershipBatch) {
			for _, d := range s.readBatch(ctx, batch) {
				if s.err != nil || d.Number > 0 && !yield(d) {
					return
				}
			}
		}
	}
}

// readBatch gives the zero Ownership for an object that is none, or is gone.
func (s *ownershipScan) readBatch(ctx context.Context, batch []engine.Object) []Ownership {
	ownerships, damage := make([]Ownership, len(batch)), make([]error, len(batch))
	s.err = cmp.Or(s.err, each(ctx, fanOut, batch, func(ctx context.Context, i int, object engine.Object) error {
		prefix, number, ok := parseNumbered(object.Name)
		if !ok || prefix != ownershipsOf(s.name) {
			return nil
		}
		switch err := s.readRecord(ctx, object.Name, &ownerships[i]); {
		case errors.Is(err, ErrDamaged):
			ownerships[i], damage[i] = Ownership{Number: number}, err
		case !errors.Is(err, engine.ErrNotFound):
			return err
		}
		return nil
	}))
	s.damage = append(s.damage, slices.DeleteFunc(damage, func(err error) bool { return err == nil })...)
	s.needs = s.needs || slices.ContainsFunc(ownerships, func(d Ownership) bool { return d.Needs > 0 })
	return ownerships
}

// isLive must follow the listing of the records, so that their versions exist. In doubt it says yes.
func (s *ownershipScan) isLive(ctx context.Context, version Ref) bool {
	versions, listed := s.live[version.Name]
	if !listed {
		var err error
		versions, err = s.List(ctx, version.Name)
		s.live[version.Name], s.unsure, s.err = versions, s.unsure || err != nil, cmp.Or(s.err, unlessDamage(err))
	}
	return s.unsure || slices.ContainsFunc(versions, func(v Version) bool { return v.Ref.Number == version.Number })
}

// pruneOwnerships leaves alone a name whose records may mean more than this release knows.
func (s *Store) pruneOwnerships(ctx context.Context, name string) error {
	scan := s.newOwnershipScan(name)
	// A claim under way may have pinned its version. Pins are read second, since one precedes its version's tombstone.
	pins := sync.OnceValues(func() ([]Pin, error) { return s.Pins(ctx) })
	spare := SpareOwnerships(scan.newestFirst(ctx), ownershipTail, func(version Ref) bool {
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
		return s.objects.Delete(ctx, numbered(ownershipsOf(name), number))
	})
}
