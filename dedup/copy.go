package dedup

import (
	"crypto/rand"
	"fmt"

	"vhost-dedup/dedup/internal/catalog"
	"vhost-dedup/dedup/internal/journal"
	"vhost-dedup/dedup/internal/ledger"
)

// MaxCopies is the most volumes that Pool.Copy makes at one instant.
const MaxCopies = journal.MaxGroup

// Copy describes a new volume with the content of another.
type Copy struct {
	Source, Name string
	ReadOnly     bool
	Private      bool // a copy of a private volume is private anyway
	Stale        bool // as in VolumeInfo; a read-only copy of such a volume is so anyway

	staged bool
}

func (c Copy) flags() (flags catalog.Flags) {
	if c.ReadOnly {
		flags |= catalog.ReadOnly
	}
	if c.Private {
		flags |= catalog.Private
	}
	if c.Stale {
		flags |= catalog.Stale
	}
	if c.staged {
		flags |= catalog.Staged
	}
	return flags
}

// Copy adds volumes with the content that their sources have at one instant, in
// constant time. That includes every write that has completed. A failure or a
// crash leaves all of them or none.
func (p *Pool) Copy(copies ...Copy) (handles []*Volume, err error) {
	if len(copies) == 0 || len(copies) > MaxCopies {
		return nil, fmt.Errorf("%w number of volumes: 1 to %d can be copied at once, not %d", ErrInvalid, MaxCopies, len(copies))
	}
	made, err := p.volumes.Create(func(tx *ledger.Tx) (records []journal.Record, err error) {
		for _, c := range copies {
			source, err := p.volumes.Named(tx, c.Source)
			if err != nil {
				return nil, err
			}
			s := source.State(tx)
			c.Stale = c.ReadOnly && (c.Stale || s.Flags&catalog.Stale != 0)
			records = append(records, journal.Record{Name: c.Name, Source: s.ID, Size: s.Size, Flags: uint16(c.flags() | s.Flags&catalog.Inherited)})
		}
		return records, nil
	})
	for _, v := range made {
		handle, _ := p.handle(v, nil)
		handles = append(handles, handle)
	}
	return handles, err
}

func only(made []*Volume, err error) (*Volume, error) {
	if err != nil {
		return nil, err
	}
	return made[0], nil
}

// Clone is Copy for one writable volume.
func (p *Pool) Clone(src, name string) (*Volume, error) {
	return only(p.Copy(Copy{Source: src, Name: name}))
}

// Snapshot is like Clone, but the new volume is read-only.
func (p *Pool) Snapshot(src, name string) (*Volume, error) {
	return only(p.Copy(Copy{Source: src, Name: name, ReadOnly: true}))
}

// StageSnapshot returns a hidden snapshot of src, which stays as it is while
// src changes. Abandon removes it, and so does the next Open.
func (p *Pool) StageSnapshot(src string) (*Volume, error) {
	return only(p.Copy(Copy{Source: src, Name: "snapshot-" + rand.Text(), ReadOnly: true, staged: true}))
}

// Rollback gives the volume the content, size and base of another in its pool, which
// may be staged or lazy, durably and in one step. It keeps its name, serial, settings
// and queues. What it held before is returned as a hidden volume: Abandon frees
// that, and so does the next Open.
func (v *Volume) Rollback(to *Volume) (replaced *Volume, err error) {
	if to == nil || to.pool != v.pool {
		return nil, fmt.Errorf("%w rollback: both volumes must be in one pool", ErrInvalid)
	}
	return v.pool.handle(v.inner.Rollback(to.inner))
}
