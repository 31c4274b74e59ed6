package dedup

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"time"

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
	infos := slices.Grow([]VolumeInfo(nil), len(p.volumes))
	for _, v := range p.volumes {
		if !v.state.Hidden() {
			infos = append(infos, v.infoLocked())
		}
	}
	slices.SortFunc(infos, func(a, b VolumeInfo) int { return cmp.Compare(a.Name, b.Name) })
	return infos
}

// AnyVolume reports whether one of Volumes matches, and looks no further than that
// one. The pool's lock is held during match.
func (p *Pool) AnyVolume(match func(VolumeInfo) bool) bool {
	p.meta.Mu.Lock()
	defer p.meta.Mu.Unlock()
	for _, v := range p.volumes {
		if !v.state.Hidden() && match(v.infoLocked()) {
			return true
		}
	}
	return false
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

// create adds volumes, all or none, and returns them in the order of the records
// that describeLocked gives. Those need only a name, size, flags and source.
func (p *Pool) create(describeLocked func() ([]journal.Record, error)) (made []*Volume, err error) {
	err = p.change(func() error {
		records, err := describeLocked()
		if err != nil {
			return err
		}
		first, err := p.meta.Catalog.NextID(len(records))
		if err != nil {
			return err
		}
		now := time.Now().Unix()
		for i := range records {
			r := &records[i]
			if err := cmp.Or(p.checkFreeLocked(r.Name), catalog.CheckSize(r.Size)); err != nil {
				return err
			}
			if slices.ContainsFunc(records[:i], func(other journal.Record) bool { return other.Name == r.Name }) {
				return fmt.Errorf("%w volume name %q: it is given twice", ErrInvalid, r.Name)
			}
			r.Kind, r.Volume, r.Serial, r.Created = journal.Create, first+core.VolumeID(i), cmp.Or(r.Serial, newSerial()), now
		}
		if err := p.meta.CreateLocked(records); err != nil {
			return err
		}
		for _, r := range records {
			made = append(made, p.adoptLocked(r.Volume))
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return made, nil
}

func newSerial() uint64 {
	var serial [8]byte
	_, _ = rand.Read(serial[:]) // never fails
	return core.LE.Uint64(serial[:])
}

// checkFreeLocked reports why no volume can be given this name, or nil.
func (p *Pool) checkFreeLocked(name string) error {
	if p.meta.Catalog.Named(name) != nil {
		return fmt.Errorf("volume %q: the %w; choose another, or delete that volume first", name, ErrExists)
	}
	return CheckName(name)
}

// adoptLocked makes the handle of a volume that the catalog has.
func (p *Pool) adoptLocked(id core.VolumeID) *Volume {
	v := &Volume{pool: p, id: id, state: p.meta.Catalog.Get(id)}
	if p.volumes[id] = v; v.state.Pinned {
		v.feed = newFeed(v)
	}
	return v
}

func only(made []*Volume, err error) (*Volume, error) {
	if err != nil {
		return nil, err
	}
	return made[0], nil
}

func (p *Pool) createEmpty(name string, size int64, flags catalog.Flags) (*Volume, error) {
	return only(p.create(func() ([]journal.Record, error) {
		return []journal.Record{{Name: name, Size: size, Flags: uint16(flags)}}, nil
	}))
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

// Rename durably gives the volume another name.
func (v *Volume) Rename(name string) error {
	return v.amend(journal.Record{Kind: journal.Rename, Name: name}, func() error { return v.pool.checkFreeLocked(name) })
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
	return cmp.Or(v.reclaim(v.pool.newPacer()), v.pool.collect())
}

func (v *Volume) reclaim(pace *pacer) error {
	err := v.unmapFrom(0, pace, always)
	if err == nil {
		err = v.pool.change(v.dropLocked)
	}
	if errors.Is(err, errClosed) {
		return nil
	}
	return err
}

// dropLocked forgets a dying volume whose map is empty. One with a pin stays until
// that is released, since nothing else remembers it.
func (v *Volume) dropLocked() error {
	p := v.pool
	if v.state.Pinned || p.volumes[v.id] == nil {
		return nil
	}
	err := p.meta.CommitLocked(&journal.Record{Kind: journal.Drop, Volume: v.id})
	if err == nil {
		p.retired.add(v.activityLocked())
		delete(p.volumes, v.id)
	}
	return err
}
