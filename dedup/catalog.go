package dedup

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"

	"go.uber.org/zap"
)

const (
	maxVolumes    = 4096
	maxNameLength = 64
	maxVolumeSize = 64 << 40
	sectorSize    = 512
)

// Names become file names and command arguments.
var namePattern = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]*$`)

// CheckName reports why a volume cannot have this name, or nil.
func CheckName(name string) error {
	if len(name) > maxNameLength || !namePattern.MatchString(name) {
		return fmt.Errorf("%w volume name %.80q: use up to %d letters, digits, dots, dashes and underscores, starting with a letter or digit",
			ErrInvalid, name, maxNameLength)
	}
	return nil
}

func checkSize(size int64) error {
	if size <= 0 || size > maxVolumeSize || size%sectorSize != 0 {
		return fmt.Errorf("%w volume size of %d bytes: give a positive multiple of %d, up to 64T", ErrInvalid, size, sectorSize)
	}
	return nil
}

// namedLocked returns the volume that has a name, be it still staged, or nil.
func (p *Pool) namedLocked(name string) *Volume {
	for _, v := range p.volumes {
		if v.state.Name == name && v.state.Flags&volumeDying == 0 {
			return v
		}
	}
	return nil
}

func (p *Pool) volumeLocked(name string) (*Volume, error) {
	if v := p.namedLocked(name); v != nil && !v.state.hidden() {
		return v, nil
	}
	return nil, fmt.Errorf("%w %.80q; `vhost-dedup volume list` shows the names", ErrNotFound, name)
}

// sortedVolumes requires p.mu, or that nothing else uses the pool.
func (p *Pool) sortedVolumes() []*Volume {
	return slices.SortedFunc(maps.Values(p.volumes), func(a, b *Volume) int { return cmp.Compare(a.state.ID, b.state.ID) })
}

// Volume returns the volume with this name.
func (p *Pool) Volume(name string) (*Volume, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.volumeLocked(name)
}

// Volumes describes all volumes, in order of name.
func (p *Pool) Volumes() []VolumeInfo {
	p.mu.Lock()
	defer p.mu.Unlock()
	var infos []VolumeInfo
	for _, v := range p.volumes {
		if !v.state.hidden() {
			infos = append(infos, v.state.info())
		}
	}
	slices.SortFunc(infos, func(a, b VolumeInfo) int { return cmp.Compare(a.Name, b.Name) })
	return infos
}

// change commits the record that buildLocked returns, and makes it durable.
func (p *Pool) change(buildLocked func() (record, error)) error {
	if err := p.enter(); err != nil {
		return err
	}
	defer p.users.Done()
	p.mu.Lock()
	err := p.admitLocked()
	if err == nil {
		var r record
		if r, err = buildLocked(); err == nil {
			err = p.commitLocked(&r)
		}
	}
	p.mu.Unlock()
	if err != nil {
		return err
	}
	return p.flush()
}

// create adds a volume; describeLocked gives its size, flags and source.
func (p *Pool) create(name string, describeLocked func(*record) error) (*Volume, error) {
	r := record{kind: recordCreate, name: name}
	var serial [8]byte
	_, _ = rand.Read(serial[:])
	r.serial = le.Uint64(serial[:])
	err := p.change(func() (record, error) {
		if err := cmp.Or(CheckName(name), describeLocked(&r), checkSize(r.size)); err != nil {
			return r, err
		}
		if p.namedLocked(name) != nil {
			return r, fmt.Errorf("volume %q: the %w; choose another, or delete that volume first", name, ErrExists)
		}
		if len(p.volumes) >= maxVolumes || p.nextVolume+1 == 0 {
			return r, fmt.Errorf("%w: it holds its limit of %d volumes; delete some", ErrNoSpace, maxVolumes)
		}
		r.volume = p.nextVolume
		return r, nil
	})
	if err != nil {
		return nil, err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if v := p.volumes[r.volume]; v != nil {
		return v, nil
	}
	return nil, fmt.Errorf("%w %q: it was deleted at once", ErrNotFound, name)
}

func (p *Pool) createEmpty(name string, size int64, flags volumeFlags) (*Volume, error) {
	return p.create(name, func(r *record) error {
		r.size, r.volumeFlags = size, flags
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
	return p.createEmpty(name, size, volumeStaged)
}

func (p *Pool) copyVolume(src, name string, flags volumeFlags) (*Volume, error) {
	return p.create(name, func(r *record) error {
		source, err := p.volumeLocked(src)
		if err == nil {
			r.source, r.size = source.state.ID, source.state.Size
			r.volumeFlags = flags | source.state.Flags&(volumePrivate|volumeGeometry)
		}
		return err
	})
}

// Clone adds a volume with the content that src has at one instant, in constant
// time. It includes every write that has completed, and is private if src is.
func (p *Pool) Clone(src, name string) (*Volume, error) { return p.copyVolume(src, name, 0) }

// Snapshot is like Clone, but the new volume is read-only.
func (p *Pool) Snapshot(src, name string) (*Volume, error) {
	return p.copyVolume(src, name, volumeReadOnly)
}

// StageSnapshot returns a hidden snapshot of src, which stays as it is while
// src changes. Abandon removes it, and so does the next Open.
func (p *Pool) StageSnapshot(src string) (*Volume, error) {
	return p.copyVolume(src, "snapshot-"+rand.Text(), volumeReadOnly|volumeStaged)
}

// DeleteVolume removes a volume, and returns once its blocks are free.
// Its queues fail every request from then on.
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
	if err := v.update(func(s *volumeState) error { s.Flags |= volumeDying; return nil }); err != nil {
		return err
	}
	return v.reclaim()
}

func (v *Volume) reclaim() error {
	if err := v.unmapFrom(0, func() error { return nil }); err != nil {
		return err
	}
	return v.pool.change(func() (record, error) { return record{kind: recordDrop, volume: v.state.ID}, nil })
}

// hiddenVolumes returns what an earlier run left staged or half deleted.
// Their names are free at once.
func (p *Pool) hiddenVolumes() []*Volume {
	hidden := slices.DeleteFunc(p.sortedVolumes(), func(v *Volume) bool { return !v.state.hidden() })
	for _, v := range hidden {
		// A dying volume refuses the update, and any other failure recurs in removeAll.
		_ = v.update(func(s *volumeState) error { s.Flags |= volumeDying; return nil })
	}
	return hidden
}

func (p *Pool) removeAll(dying []*Volume) {
	for _, v := range dying {
		if err := v.reclaim(); err != nil && !errors.Is(err, errClosed) {
			p.log.Warn("could not free the blocks of a deleted volume", zap.Error(err))
		}
	}
}
