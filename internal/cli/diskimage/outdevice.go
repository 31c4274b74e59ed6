package diskimage

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/extent"
	"vhost-dedup/internal/size"
)

// A deviceOutput is a block device whose beginning becomes a raw disk.
type deviceOutput struct {
	*os.File
	zeros   []byte
	unsaved int64 // bytes written since the last sync
}

func isBlockDevice(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.Mode().Type() == fs.ModeDevice
}

// isBusyDevice reports whether a filesystem, or another driver, holds the device
// or one of its partitions.
func isBusyDevice(path string) bool {
	if !isBlockDevice(path) {
		return false
	}
	file, err := os.OpenFile(path, os.O_RDONLY|unix.O_EXCL, 0)
	if err == nil {
		_ = file.Close()
	}
	return errors.Is(err, unix.EBUSY)
}

func openDevice(path string, spec outputSpec) (*deviceOutput, error) {
	if spec.Format != "" && spec.Format != Raw {
		return nil, fault.Invalid.Errorf("a block device takes only a raw disk; leave out --format")
	}
	file, err := os.OpenFile(path, os.O_RDWR|unix.O_EXCL, 0)
	if errors.Is(err, unix.EBUSY) {
		return nil, fault.Conflict.Errorf("it is mounted or otherwise in use; release it first")
	} else if err != nil {
		return nil, withoutPath(err)
	}
	d := &deviceOutput{File: file, zeros: make([]byte, chunkBytes)}
	if err := d.check(spec); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return d, nil
}

func (d *deviceOutput) check(spec outputSpec) error {
	// Partition tables, filesystems and RAID put their marks this near to an end.
	const markBytes = 4 << 20
	length, err := d.Seek(0, io.SeekEnd)
	switch {
	case err != nil:
		return err
	case length < spec.size:
		return fault.NoSpace.Errorf("it has %s, and the disk needs %s; use a larger device", size.Exact(length), size.Exact(spec.size))
	case writtenByQEMU(d.File):
		return errWrittenByQEMU
	case spec.Replace:
		return nil
	}
	for _, offset := range []int64{0, max(length-markBytes, 0)} {
		data, err := readUpTo(d, offset, markBytes)
		if err != nil {
			return err
		}
		if slices.ContainsFunc(data, func(b byte) bool { return b != 0 }) {
			return fault.Conflict.Errorf("it holds data; to overwrite that, add --force")
		}
	}
	return nil
}

// WriteAt syncs now and then. Otherwise the kernel would take gigabytes for a
// slow device, and the last sync would show no progress and heed no interruption.
func (d *deviceOutput) WriteAt(data []byte, offset int64) (int, error) {
	const maxUnsavedBytes = 256 << 20
	n, err := d.File.WriteAt(data, offset)
	if d.unsaved += int64(n); err == nil && d.unsaved >= maxUnsavedBytes {
		d.unsaved, err = 0, d.Sync()
	}
	return n, err
}

// zero keeps a thin device thin. The kernel punches a hole only in whole sectors,
// and only where it is sure to read as zeros.
func (d *deviceOutput) zero(start, end int64) error {
	whole := (start|end)%extent.BlockSize == 0
	if whole && unix.Fallocate(int(d.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, start, end-start) == nil {
		return nil
	}
	return writeZeros(d, start, end, d.zeros)
}

func (d *deviceOutput) commit() error { return errors.Join(d.Sync(), d.Close()) }
func (d *deviceOutput) discard()      { _ = d.Close() }
