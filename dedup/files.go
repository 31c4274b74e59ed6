package dedup

import (
	"bytes"
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"

	"vhost-dedup/dedup/internal/diskio"
	"vhost-dedup/internal/base/offheap"
)

const (
	journalName     = "journal"
	defaultDataName = "data"

	poolIDSize = 16
	keySize    = 32

	// The data device starts with labelMagic and the pool's ID.
	labelMagic = "vhost-dedup data"
	// minCapacity is the label's extent and a few more.
	minCapacity = 4 * extentBytes
)

// poolFiles is everything that a pool has open.
type poolFiles struct {
	dir     diskio.FS
	super   superFiles
	journal diskio.File
	tables  [tableCount]diskio.File
	device  diskio.Device
	// superFaults says what was wrong with a copy of the superblock.
	superFaults []error
}

func (f *poolFiles) close() error {
	var errs []error
	for _, file := range append(f.tables[:], f.super[0], f.super[1], f.journal, f.device) {
		if file != nil {
			errs = append(errs, file.Close())
		}
	}
	return errors.Join(append(errs, f.dir.Close())...)
}

// open opens the pool's files, or makes them, and returns its superblock.
// A pool that it refuses is left untouched.
func (f *poolFiles) open(o *Options, journalSize int64) (*superblock, error) {
	if err := f.openSupers(false); err != nil {
		return nil, err
	}
	super, faults, err := f.super.load()
	if err != nil {
		if errors.Is(err, errUnknownFormat) {
			return nil, err
		}
		if unborn, errRead := f.unborn(); !unborn {
			return nil, cmp.Or(errRead, err)
		}
		if !o.Create {
			return nil, ErrNoPool
		}
		return f.create(o, journalSize)
	}
	f.superFaults = faults

	// A device may have moved; its label decides whether it is the right one.
	path := super.DataPath
	if o.Data != "" {
		path = o.Data
	}
	if f.device, err = f.dir.OpenDevice(path, false); err != nil {
		return nil, fmt.Errorf("cannot open its data: %w; it was made with %s, and --data says where that is now", err, super.DataPath)
	}
	if err := f.checkLabel(super, path); err != nil {
		return nil, err
	}
	if err := f.openMetadata(false); err != nil {
		return nil, err
	}
	if err := f.openSupers(true); err != nil {
		return nil, err
	}
	return super, f.adopt(super, path)
}

func (f *poolFiles) openSupers(create bool) error {
	for i, name := range superNames {
		if f.super[i] != nil {
			continue
		}
		file, err := f.dir.Open(name, create)
		if err != nil && (create || !errors.Is(err, fs.ErrNotExist)) {
			return err
		}
		f.super[i] = file
	}
	return nil
}

func (f *poolFiles) openMetadata(create bool) (err error) {
	if f.journal, err = f.dir.Open(journalName, create); err != nil {
		return err
	}
	for id, name := range tableNames {
		if f.tables[id], err = f.dir.Open(name, create); err != nil {
			return err
		}
	}
	return nil
}

// unborn reports whether the directory has never held a working pool. Every
// run begins with a frame, so a used journal is never blank at its start.
func (f *poolFiles) unborn() (bool, error) {
	for _, name := range append(tableNames[:], journalName) {
		file, err := f.dir.Open(name, false)
		if errors.Is(err, fs.ErrNotExist) {
			continue
		}
		if err != nil {
			return false, err
		}
		var start page
		_, err = file.ReadAt(start[:], 0)
		if err = errors.Join(ignoreEOF(err), file.Close()); err != nil || !isZero(start[:]) {
			return false, err
		}
	}
	return true, nil
}

func ignoreEOF(err error) error {
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

func (f *poolFiles) create(o *Options, journalSize int64) (super *superblock, err error) {
	super = &superblock{Unlabelled: true, NextVolume: 1, identity: identity{
		ID: make([]byte, poolIDSize), Algorithm: algorithmHighway128, Key: make([]byte, keySize),
		DataPath: defaultDataName, JournalSize: journalSize,
	}}
	_, _ = rand.Read(super.ID)
	_, _ = rand.Read(super.Key)
	if o.Data != "" {
		super.DataPath = o.Data
	}
	if f.device, err = f.dir.OpenDevice(super.DataPath, true); err != nil {
		return nil, err
	}
	blank, err := f.device.Blank()
	if err != nil {
		return nil, err
	}
	if !blank && !o.Force {
		return nil, fmt.Errorf("cannot use %s: it already holds data; name another, or pass --force to overwrite it", super.DataPath)
	}
	if super.Capacity, err = f.device.Size(); err != nil {
		return nil, err
	}
	if super.Capacity > 0 && super.Capacity < minCapacity {
		return nil, fmt.Errorf("cannot use %s: its %d bytes are too few; give at least %d, or an empty file that can grow",
			super.DataPath, super.Capacity, minCapacity)
	}
	if err := f.openMetadata(true); err != nil {
		return nil, err
	}
	if err := zeroFill(f.journal, journalSize); err != nil {
		return nil, err
	}
	if err := f.openSupers(true); err != nil {
		return nil, err
	}
	// The superblock comes first, so that a crash never leaves a label without a pool.
	if err := f.super.store(super); err != nil {
		return nil, err
	}
	return super, f.adopt(super, super.DataPath)
}

// zeroFill writes the whole journal once, so that syncing it later involves no
// filesystem metadata and appending needs no space.
func zeroFill(file diskio.File, size int64) error {
	zeros := make([]byte, min(size, 1<<20))
	for off := int64(0); off < size; off += int64(len(zeros)) {
		if _, err := file.WriteAt(zeros[:min(int64(len(zeros)), size-off)], off); err != nil {
			return asNoSpace(err)
		}
	}
	return file.Sync()
}

func label(super *superblock) []byte { return append([]byte(labelMagic), super.ID...) }

func (f *poolFiles) checkLabel(super *superblock, path string) error {
	block, err := offheap.Make[byte](BlockSize)
	if err != nil {
		return err
	}
	defer offheap.Free(block)
	if err := readOrZero(f.device, block, 0); err != nil {
		return err
	}
	switch {
	case bytes.HasPrefix(block, label(super)), super.Unlabelled && path == super.DataPath:
		return nil
	case bytes.HasPrefix(block, []byte(labelMagic)):
		return fmt.Errorf("cannot use %s: it is the data of another pool; give this pool's own with --data", path)
	}
	return fmt.Errorf("cannot use %s: it lacks this pool's label; --data must name the device that the pool was made with (%s)",
		path, super.DataPath)
}

// adopt labels a new data device, notes where the device is and how large it
// has grown, and brings both copies of the superblock up to date.
func (f *poolFiles) adopt(super *superblock, path string) error {
	// The copies must agree before either changes, so that one stays whole.
	if err := f.super.store(super); err != nil {
		return err
	}
	size, err := f.device.Size()
	if err != nil {
		return err
	}
	if size < super.Capacity {
		return fmt.Errorf("cannot use %s: it has shrunk from %d to %d bytes; restore its size", path, super.Capacity, size)
	}
	if super.Capacity == 0 {
		size = 0
	}
	if !super.Unlabelled && path == super.DataPath && size == super.Capacity {
		return nil
	}
	if super.Unlabelled {
		if err := f.writeLabel(super); err != nil {
			return err
		}
	}
	super.Unlabelled, super.DataPath, super.Capacity = false, path, size
	super.Generation++
	return f.super.store(super)
}

func (f *poolFiles) writeLabel(super *superblock) error {
	// Clearing the whole extent wipes the marks of what the device held before.
	extent, err := offheap.Make[byte](extentBytes)
	if err != nil {
		return err
	}
	defer offheap.Free(extent)
	copy(extent, label(super))
	if super.Capacity == 0 {
		extent = extent[:BlockSize]
	}
	if _, err := f.device.WriteAt(extent, 0); err != nil {
		return asNoSpace(err)
	}
	return f.device.Sync()
}
