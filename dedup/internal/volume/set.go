// Package volume makes, changes and removes a pool's volumes, and walks their maps.
// It reads and writes no data.
package volume

import (
	"cmp"
	"crypto/rand"
	"fmt"
	"slices"
	"sync"
	"time"

	"vhost-dedup/dedup/internal/background"
	"vhost-dedup/dedup/internal/budget"
	"vhost-dedup/dedup/internal/catalog"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/journal"
	"vhost-dedup/dedup/internal/ledger"
)

// Set is the volumes of a pool. It is safe for concurrent use.
type Set struct {
	// Removed is told of each volume that has been hidden for good. It is set before any is.
	Removed func(*Volume)

	ledger    *ledger.Ledger
	scheduler *background.Scheduler
	budget    *budget.Budget
	log       core.Log
	measuring sync.Mutex // one count of exclusive blocks runs at a time
	summing   sync.Mutex // and one call of Activity

	// These require the ledger's lock.
	byID    map[core.VolumeID]*Volume
	dropped core.Counters // of the volumes that are gone
	sum     core.Counters // that Activity has so far
	summed  core.VolumeID // the last volume in that
}

// NewSet returns the volumes that a recovered ledger has.
func NewSet(l *ledger.Ledger, scheduler *background.Scheduler, b *budget.Budget, log core.Log) *Set {
	s := &Set{ledger: l, scheduler: scheduler, budget: b, log: log, byID: map[core.VolumeID]*Volume{}}
	l.Exclusive(func(tx *ledger.Tx) {
		for state := range tx.Catalog.After(0) {
			s.add(tx, state.ID)
		}
	})
	return s
}

// add makes the handle of a volume that the catalog has.
func (s *Set) add(tx *ledger.Tx, id core.VolumeID) *Volume {
	state := tx.Catalog.Get(id)
	s.byID[id] = &Volume{ID: id, IsBacking: state.Pinned, set: s, state: state}
	return s.byID[id]
}

// Get returns a volume, hidden or not, or nil.
func (s *Set) Get(_ *ledger.Tx, id core.VolumeID) *Volume { return s.byID[id] }

// volumesPerStep are visited in one hold of the lock.
const volumesPerStep = 64

// Each visits the volumes, hidden ones too, oldest first, until visit returns false. It
// shares the lock, which the caller lacks, for a few at a time. So it sees every volume
// that lasts from its start to its end, and sees none twice.
func (s *Set) Each(visit func(*ledger.Tx, *Volume) (more bool)) {
	for last, left := core.VolumeID(0), 0; left == 0; {
		left = volumesPerStep
		s.ledger.Shared(func(tx *ledger.Tx) {
			for state := range tx.Catalog.After(last) {
				if last = state.ID; !visit(tx, s.byID[last]) {
					return
				}
				if left--; left == 0 {
					return
				}
			}
		})
	}
}

// Named returns the volume that users know by a name.
func (s *Set) Named(tx *ledger.Tx, name string) (*Volume, error) {
	if state := tx.Catalog.Named(name); state != nil && !state.Hidden() {
		return s.byID[state.ID], nil
	}
	return nil, fmt.Errorf("%w %.80q", core.ErrNotFound, name)
}

// Visible returns the volumes that users see, oldest first. The caller lacks the lock.
func (s *Set) Visible() (volumes []*Volume) {
	s.Each(func(_ *ledger.Tx, v *Volume) bool {
		if !v.state.Hidden() {
			volumes = append(volumes, v)
		}
		return true
	})
	return volumes
}

// Activity returns the counters of all volumes since the pool was opened. The caller
// lacks the lock.
func (s *Set) Activity() (total core.Counters) {
	s.summing.Lock()
	defer s.summing.Unlock()
	s.ledger.Shared(func(*ledger.Tx) { s.sum, s.summed = s.dropped, 0 })
	s.Each(func(_ *ledger.Tx, v *Volume) bool {
		core.AddCounters(&s.sum, v.activity())
		s.summed = v.ID
		return true
	})
	s.ledger.Shared(func(*ledger.Tx) { total = s.sum })
	return total
}

// forget requires the lock. A sum that is under way must not miss the volume, or the
// pool's counters would fall.
func (s *Set) forget(v *Volume) {
	if core.AddCounters(&s.dropped, v.activity()); v.ID > s.summed {
		core.AddCounters(&s.sum, v.activity())
	}
	delete(s.byID, v.ID)
}

// Create adds volumes, all or none, and returns them in the order of the records
// that describe gives. Those need only a name, size, flags and source.
func (s *Set) Create(describe func(*ledger.Tx) ([]journal.Record, error)) (made []*Volume, err error) {
	err = s.ledger.UpdateDurably(func(tx *ledger.Tx) error {
		records, err := describe(tx)
		if err != nil {
			return err
		}
		first, err := tx.Catalog.NextID(len(records))
		if err != nil {
			return err
		}
		now := time.Now().Unix()
		for i := range records {
			r := &records[i]
			if err := cmp.Or(checkFree(tx, r.Name), catalog.CheckSize(r.Size)); err != nil {
				return err
			}
			if slices.ContainsFunc(records[:i], func(other journal.Record) bool { return other.Name == r.Name }) {
				return fmt.Errorf("%w volume name %q: it is given twice", core.ErrInvalid, r.Name)
			}
			r.Kind, r.Volume, r.Serial, r.Created = journal.Create, first+core.VolumeID(i), cmp.Or(r.Serial, newSerial()), now
		}
		if err := tx.Create(records); err != nil {
			return err
		}
		for _, r := range records {
			made = append(made, s.add(tx, r.Volume))
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return made, nil
}

// CreateOne is Create for one record, which complete may change or refuse.
func (s *Set) CreateOne(r journal.Record, complete func(*ledger.Tx, *journal.Record) error) (*Volume, error) {
	made, err := s.Create(func(tx *ledger.Tx) ([]journal.Record, error) {
		records := []journal.Record{r}
		if complete == nil {
			return records, nil
		}
		return records, complete(tx, &records[0])
	})
	if err != nil {
		return nil, err
	}
	return made[0], nil
}

func newSerial() uint64 {
	var serial [8]byte
	_, _ = rand.Read(serial[:]) // never fails
	return core.LE.Uint64(serial[:])
}

// checkFree reports why no volume can be given this name, or nil.
func checkFree(tx *ledger.Tx, name string) error {
	if tx.Catalog.Named(name) != nil {
		return fmt.Errorf("volume %q: the %w; choose another, or delete that volume first", name, core.ErrExists)
	}
	return catalog.CheckName(name)
}
