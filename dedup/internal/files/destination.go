package files

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/diskio"
	"vhost-dedup/dedup/internal/pager"
	"vhost-dedup/dedup/internal/space"
	"vhost-dedup/dedup/internal/superblock"
)

// maxFormerPaths bounds the places that a pool remembers its data to have had.
const maxFormerPaths = 8

// A Destination is a file or device that the data is being moved to.
//
// Invariant: at any crash, the superblock that counts names data that is whole.
// It names the destination only once that is synced and labelled, and the old data
// is given up only once both superblocks do.
type Destination struct {
	pool *Files
	// copy has the destination as its device and, after Commit, the old data.
	copy    *Files
	created bool // by this move
	named   bool // a superblock may name it
}

// DataPath returns where the data is. No move may be committed meanwhile.
func (f *Files) DataPath() string { return within(f.dir.Path(), f.Super.DataPath) }

// IsData reports whether path leads to the data.
func (f *Files) IsData(path string) bool { return f.sameFile(path, f.Super.DataPath) }

func (f *Files) sameFile(a, b string) bool {
	a, b = within(f.dir.Path(), a), within(f.dir.Path(), b)
	return a == b || f.dir.Path() != "" && idOf(a) != fileID{} && idOf(a) == idOf(b)
}

// OpenDestination takes a path as a new pool would take it for its data, but needs
// no force for the scrap of this pool's earlier moves. It must hold the data up to
// end, which takes this many bytes. One that is refused is left untouched.
func (f *Files) OpenDestination(path string, force bool, end core.PBN, bytes int64) (*Destination, error) {
	// A pool with its data inside stays movable.
	if dir, err := filepath.EvalSymlinks(filepath.Dir(path)); err == nil && dir == f.dir.Path() {
		path = filepath.Base(path)
	}
	var hints []string
	if strings.HasPrefix(path, HintPrefix) {
		hints = []string{path}
	}
	for _, name := range slices.Concat(pager.Names[:], superblock.Names[:], journalNames, hints) {
		if f.sameFile(path, name) {
			return nil, fmt.Errorf("%w data path %s: the pool keeps metadata there; choose another name", core.ErrInvalid, path)
		}
	}
	super := &superblock.Superblock{Identity: superblock.Identity{ID: f.Super.ID, DataPath: path}, Unlabelled: true}
	d := &Destination{pool: f, copy: &Files{dir: f.dir, Super: super, scrap: true}}
	var err error
	if d.copy.Device, err = f.dir.OpenDevice(path, false); errors.Is(err, fs.ErrNotExist) {
		d.created = true
		d.copy.Device, err = f.dir.OpenDevice(path, true)
	}
	if err != nil {
		return nil, err
	}
	if err = d.check(force); err == nil {
		err = d.checkRoom(end, bytes)
	}
	if err == nil {
		// With the magic alone, it is kept from being overwritten but opens as no pool's.
		err = d.copy.writeLabelAs(labelMagic, superblock.Stamp{})
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("cannot use %s: %w", path, err), d.removeIf(d.created), d.Device().Close())
	}
	return d, nil
}

// check makes sure that the pool may have the device, and notes its capacity.
func (d *Destination) check(force bool) error {
	c := d.copy
	size, errSize := c.Device.Size()
	blank, errBlank := c.Device.Blank()
	present := &Files{Device: d.pool.Device}
	if err := errors.Join(errSize, errBlank, c.readLabel()); err != nil {
		return err
	}
	// A loop device or a mapping can lead to the data by another name.
	if c.label.pool != nil && present.readLabel() == nil && c.label.stamp == present.label.stamp {
		return fmt.Errorf("%w destination: it has the present label of the data, and may be the same disk", core.ErrInvalid)
	}
	ours, err := c.isScrap()
	if err != nil {
		return err
	}
	file := !c.Device.Mode().Block
	// A power cut can leave a new file with the size of its first write, and no more.
	if file && (ours && c.label.scrapCapacity == 0 || blank && size <= core.BlockSize) {
		if err := c.checkUnowned(c.Super.DataPath); err != nil {
			return err
		}
		return d.empty()
	}
	return c.checkNewData(force || ours)
}

func (d *Destination) checkRoom(end core.PBN, bytes int64) error {
	if capacity := d.Capacity(); capacity > 0 && capacity < end.Offset() {
		return fmt.Errorf("%w: it has %d bytes, and the data reaches to byte %d", ErrTooSmall, capacity, end.Offset())
	}
	host, err := d.Device().Space()
	if need := bytes + space.HostReserve - host.Taken; err == nil && !d.Device().Mode().Block && host.Room < need {
		return fmt.Errorf("%w: its filesystem has %d bytes free, and the data needs %d", ErrTooSmall, host.Room, need)
	}
	return err
}

// ErrTooSmall refuses a destination. Package dedup exports it.
var ErrTooSmall = errors.New("it has too little room")

// Device is for writing the copy, beyond its first extent.
func (d *Destination) Device() diskio.Device { return d.copy.Device }

// Capacity is in bytes, and zero for a file that grows.
func (d *Destination) Capacity() int64 { return d.copy.Super.Capacity }

// Seal makes the copy durable, and then labels it. No checkpoint may run.
func (d *Destination) Seal() error {
	if err := d.Device().Sync(); err != nil {
		return err
	}
	if !d.Device().Linked() {
		return fmt.Errorf("%s was removed or replaced during the move", d.copy.DataPath())
	}
	return d.copy.writeLabel(d.pool.newStamp())
}

// Commit follows Seal, and is Files.Commit for a checkpoint that names the copy.
func (d *Destination) Commit(c superblock.Checkpoint) error {
	ours, theirs, stamp := d.pool.Super, d.copy.Super, d.copy.label.stamp
	former := slices.DeleteFunc(append(ours.FormerPaths, ours.DataPath), func(path string) bool { return path == theirs.DataPath })
	ours.FormerPaths, ours.Checkpoint = former[max(len(former)-maxFormerPaths, 0):], c
	ours.DataPath, theirs.DataPath = theirs.DataPath, ours.DataPath
	ours.Capacity, theirs.Capacity = theirs.Capacity, ours.Capacity
	d.named = true
	if err := d.pool.store(stamp, stamp); err != nil {
		return err
	}
	if err := d.pool.Device.Exchange(d.Device()); err != nil {
		return err
	}
	return d.pool.writeLabel(stamp) // without the scrap mark
}

// Abandon ends a move that has failed, and gives back what it took.
func (d *Destination) Abandon() (err error) {
	switch {
	case d.named:
	case d.created:
		err = d.removeIf(true)
	case d.Capacity() == 0:
		err = d.empty()
	}
	return errors.Join(err, d.Device().Close())
}

// Finish ends a move that has succeeded. Unless the old data is to be kept, it
// loses its label, and a file that the pool has grown is removed.
func (d *Destination) Finish(keep bool) (removed bool, err error) {
	if !keep {
		err = d.copy.writeLabelAs("", superblock.Stamp{})
	}
	if !keep && err == nil && d.Capacity() == 0 {
		// Its directory may not be ours to change, and its name may be a link.
		err = errors.Join(d.empty(), d.removeIf(true))
		removed = err == nil
	}
	return removed, errors.Join(err, d.Device().Close())
}

// empty gives a file's space back, but for the label's.
func (d *Destination) empty() error {
	size, err := d.Device().Size()
	if err != nil || size <= space.ExtentBytes {
		return err
	}
	return d.Device().Release(space.ExtentBytes, size-space.ExtentBytes)
}

func (d *Destination) removeIf(wanted bool) error {
	if !wanted || !d.Device().Linked() {
		return nil
	}
	return d.copy.dir.Remove(d.copy.Super.DataPath)
}
