package dedup

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"

	"vhost-dedup/dedup/internal/catalog"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/journal"
)

// CheckName reports why a volume cannot have this name, or nil.
func CheckName(name string) error { return catalog.CheckName(name) }

func (p *Pool) volumeLocked(name string) (*Volume, error) {
	if state := p.meta.Catalog.Named(name); state != nil && !state.Hidden() {
		return p.volumes[state.ID], nil
	}
	return nil, fmt.Errorf("%w %.80q", ErrNotFound, name)
}

// Volume returns the volume with this name.
func (p *Pool) Volume(name string) (*Volume, error) {
	p.meta.Mu.Lock()
	defer p.meta.Mu.Unlock()
	return p.volumeLocked(name)
}

// Volumes describes all volumes, in order of name.
func (p *Pool) Volumes() []VolumeInfo {
	p.meta.Mu.Lock()
	defer p.meta.Mu.Unlock()
	var infos []VolumeInfo
	for _, v := range p.volumes {
		if !v.state.Hidden() {
			infos = append(infos, v.infoLocked())
		}
	}
	slices.SortFunc(infos, func(a, b VolumeInfo) int { return cmp.Compare(a.Name, b.Name) })
	return infos
}

// change runs commitLocked until it has committed its record, and makes that durable.
func (p *Pool) change(commitLocked func() error) error {
	if err := p.enter(); err != nil {
		return err
	}
	defer p.users.Done()
	// Recovery can undo any unsynced write and keep what follows it. Publishing or
	// growing a volume must not outlive the writes that prepared for it.
	if err := p.meta.Flush(); err != nil {
		return err
	}
	if err := p.commit(commitLocked); err != nil {
		return err
	}
	return p.meta.Flush()
}

// commit runs commitLocked past any obstacle, and lets its changes survive the
// death of the process.
func (p *Pool) commit(commitLocked func() error) error {
	var end journal.Position
	err := p.meta.Do(func() error {
		err := commitLocked()
		end = p.sealLocked()
		return err
	})
	return cmp.Or(err, p.meta.WriteJournal(end))
}

// create adds a volume; describeLocked gives its size, flags and source.
func (p *Pool) create(name string, describeLocked func(*journal.Record) error) (*Volume, error) {
	var serial [8]byte
	_, _ = rand.Read(serial[:])
	var v *Volume
	err := p.change(func() (err error) {
		r := journal.Record{Kind: journal.Create, Name: name, Serial: core.LE.Uint64(serial[:])}
		if err := cmp.Or(CheckName(name), describeLocked(&r), catalog.CheckSize(r.Size)); err != nil {
			return err
		}
		if p.meta.Catalog.Named(name) != nil {
			return fmt.Errorf("volume %q: the %w; choose another, or delete that volume first", name, ErrExists)
		}
		if r.Volume, err = p.meta.Catalog.NextID(); err == nil {
			err = p.meta.CommitLocked(&r)
		}
		if err == nil {
			v = &Volume{pool: p, id: r.Volume, state: p.meta.Catalog.Get(r.Volume)}
			p.volumes[r.Volume] = v
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return v, nil
}

func (p *Pool) createEmpty(name string, size int64, flags catalog.Flags) (*Volume, error) {
	return p.create(name, func(r *journal.Record) error {
		r.Size, r.Flags = size, uint16(flags)
		return nil
	})
}

// CreateVolume adds a volume of size bytes that reads as zeros and takes no space.
func (p *Pool) CreateVolume(name string, size int64) (*Volume, error) {
	return p.createEmpty(name, size, 0)
}

// StageVolume adds a volume that stays hidden until Publish. Abandon removes
// it, and so does the next Open, so an interrupted import leaves nothing.
func (p *Pool) StageVolume(name string, size int64) (*Volume, error) {
	return p.createEmpty(name, size, catalog.Staged)
}

// inherited are the flags that a copy keeps.
const inherited = catalog.Private | catalog.LargeSectors | catalog.Granularity

func (p *Pool) copyVolume(src, name string, flags catalog.Flags) (*Volume, error) {
	return p.create(name, func(r *journal.Record) error {
		source, err := p.volumeLocked(src)
		if err == nil {
			r.Source, r.Size, r.Flags = source.state.ID, source.state.Size, uint16(flags|source.state.Flags&inherited)
		}
		return err
	})
}

// Clone adds a volume with the content that src has at one instant, in constant
// time. It includes every write that has completed, and is private if src is.
func (p *Pool) Clone(src, name string) (*Volume, error) { return p.copyVolume(src, name, 0) }

// Snapshot is like Clone, but the new volume is read-only.
func (p *Pool) Snapshot(src, name string) (*Volume, error) {
	return p.copyVolume(src, name, catalog.ReadOnly)
}

// StageSnapshot returns a hidden snapshot of src, which stays as it is while
// src changes. Abandon removes it, and so does the next Open.
func (p *Pool) StageSnapshot(src string) (*Volume, error) {
	return p.copyVolume(src, "snapshot-"+rand.Text(), catalog.ReadOnly|catalog.Staged)
}

// DeleteVolume removes a volume, and returns once its blocks are free, or the
// pool is hurried. Its queues fail every request from then on.
func (p *Pool) DeleteVolume(name string) error {
	v, err := p.Volume(name)
	if err != nil {
		return err
	}
	return v.remove()
}

// remove hides the volume for good in one record, then empties its map in
// steps. If that is cut short, the next Open finishes it.
func (v *Volume) remove() error {
	if err := v.setFlag(catalog.Dying, true); err != nil {
		return err
	}
	return v.reclaim()
}

func (v *Volume) reclaim() error {
	p := v.pool
	err := v.unmapFrom(0, func() error { return nil })
	if err == nil {
		err = p.change(func() error {
			err := p.meta.CommitLocked(&journal.Record{Kind: journal.Drop, Volume: v.state.ID})
			if err == nil {
				p.retired.add(v.Counters())
				delete(p.volumes, v.state.ID)
			}
			return err
		})
	}
	if errors.Is(err, errClosed) {
		return nil
	}
	return err
}
