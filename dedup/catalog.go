package dedup

import (
	"cmp"
	"fmt"
	"slices"

	"vhost-dedup/dedup/internal/catalog"
	"vhost-dedup/dedup/internal/journal"
	"vhost-dedup/dedup/internal/ledger"
	"vhost-dedup/dedup/internal/volume"
)

// CheckName reports why a volume cannot have this name, or nil.
func CheckName(name string) error { return catalog.CheckName(name) }

// handle returns the Volume that stands for v, unless there is an error.
func (p *Pool) handle(v *volume.Volume, err error) (*Volume, error) {
	if err != nil {
		return nil, err
	}
	handle, _ := p.handles.LoadOrStore(v, &Volume{p, v})
	if v.Current().Flags&catalog.Dying != 0 { // its removal may have come first
		p.handles.Delete(v)
	}
	return handle.(*Volume), nil
}

// Volume returns the volume with this name.
func (p *Pool) Volume(name string) (_ *Volume, err error) {
	var v *volume.Volume
	p.ledger.Shared(func(tx *ledger.Tx) { v, err = p.volumes.Named(tx, name) })
	return p.handle(v, err)
}

// VolumeWithSerial returns the volume that has this VolumeInfo.Serial.
func (p *Pool) VolumeWithSerial(serial string) (*Volume, error) {
	number, _ := catalog.ParseSerial(serial) // no volume is found by zero
	var v *volume.Volume
	p.ledger.Shared(func(tx *ledger.Tx) {
		if state := tx.Catalog.WithSerial(number); state != nil && !state.Hidden() {
			v = p.volumes.Get(tx, state.ID)
		}
	})
	if v == nil {
		return nil, fmt.Errorf("%w with serial %.40q", ErrNotFound, serial)
	}
	return p.handle(v, nil)
}

// Volumes describes all volumes, in order of name. It lets changes go on, so the
// descriptions need not be of one instant.
func (p *Pool) Volumes() (infos []VolumeInfo) {
	p.AnyVolume(func(info VolumeInfo) bool { infos = append(infos, info); return false })
	slices.SortFunc(infos, func(a, b VolumeInfo) int { return cmp.Compare(a.Name, b.Name) })
	return infos
}

// AnyVolume reports whether one of Volumes matches, and looks no further than that
// one. Match must not call the pool.
func (p *Pool) AnyVolume(match func(VolumeInfo) bool) (found bool) {
	p.volumes.Each(func(tx *ledger.Tx, v *volume.Volume) bool {
		found = !v.State(tx).Hidden() && match(p.describe(tx, v))
		return !found
	})
	return found
}

// CreateVolume adds a volume of size bytes that reads as zeros and takes no space.
func (p *Pool) CreateVolume(name string, size int64) (*Volume, error) {
	return p.handle(p.volumes.CreateOne(journal.Record{Name: name, Size: size}, nil))
}

// StageVolume adds a volume that stays hidden until Publish. Abandon removes
// it, and so does the next Open, so an interrupted import leaves nothing.
func (p *Pool) StageVolume(name string, size int64) (*Volume, error) {
	return p.handle(p.volumes.CreateOne(journal.Record{Name: name, Size: size, Flags: uint16(catalog.Staged)}, nil))
}

// Publish makes a staged volume visible and its content durable.
func (v *Volume) Publish() error { return v.inner.SetFlag(catalog.Staged, false) }

// Abandon removes a staged volume. It does nothing to a published one, so it
// can be deferred.
func (v *Volume) Abandon() error { return v.inner.Abandon() }

// Rename durably gives the volume another name.
func (v *Volume) Rename(name string) error { return v.inner.Rename(name) }

// DeleteVolume removes a volume, and returns once its blocks are free, or the
// pool is shutting down. Its queues fail every request from then on.
func (p *Pool) DeleteVolume(name string) error {
	v, err := p.Volume(name)
	if err != nil {
		return err
	}
	return v.inner.Remove()
}
