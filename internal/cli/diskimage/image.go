// Package diskimage reads and writes disk image files. It handles raw images
// itself and leaves other formats to QEMU's tools, reading them over NBD so that
// no temporary copy is needed.
//
// An image is untrusted: it can name any file on the host as a part of itself.
// Such files are read only when the caller allows it.
package diskimage

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/extent"
)

const sectorSize = 512

// Options say how to read an image.
type Options struct {
	Format        Format // empty: tell from the content
	FollowBacking bool   // read the other files that the image names
}

// A reader reads the disk that an image holds.
type reader interface {
	io.ReaderAt
	io.Closer
	// eachRun calls visit, in rising order, with the ranges that may hold data.
	eachRun(visit func(start, end int64) error) error
}

// Image is an open image. Everything that needs the caller's privileges has
// been opened or started by the time Open returns.
type Image struct {
	Format Format
	// Size is the size of the disk in bytes. Padding of them are zeros that
	// were added to fill the last sector.
	Size, Padding int64

	path   string
	reader reader
}

// Open opens the image at path for reading. Ending ctx stops the programs that
// it starts.
func Open(ctx context.Context, path string, options Options) (*Image, error) {
	image := &Image{path: path, Format: options.Format}
	if err := image.open(ctx, options.FollowBacking); err != nil {
		return nil, image.describe(err)
	}
	image.Padding = -image.Size & (sectorSize - 1)
	image.Size += image.Padding
	return image, nil
}

func (i *Image) describe(err error) error { return fmt.Errorf("image %q: %w", i.path, err) }

func (i *Image) open(ctx context.Context, followBacking bool) error {
	file, length, err := openFile(i.path)
	if err != nil {
		return err
	}
	if i.Format == "" {
		if i.Format, err = detect(file); err != nil {
			return errors.Join(err, file.Close())
		}
	}
	if i.Format == Raw {
		i.Size, i.reader = length, rawReader{file, length}
		return nil
	}
	defer file.Close()
	layers, err := inspect(ctx, file, i.Format, followBacking)
	if err != nil {
		return err
	}
	i.Size = layers[0].VirtualSize
	i.reader, err = newQEMUReader(ctx, layers)
	return err
}

// openFile opens path by its absolute name, which QEMU cannot mistake for an
// option or a protocol.
func openFile(path string) (file *os.File, length int64, err error) {
	if path, err = filepath.Abs(path); err != nil {
		return nil, 0, err
	}
	info, err := os.Stat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil, 0, fault.NotFound.Errorf("there is no such file")
	case err != nil:
		return nil, 0, err
	case !info.Mode().IsRegular() && info.Mode().Type() != fs.ModeDevice:
		return nil, 0, fault.Invalid.Errorf("it is not a file or a block device; name the image file itself")
	}
	if file, err = os.Open(path); err != nil {
		return nil, 0, err
	}
	switch length, err = file.Seek(0, io.SeekEnd); {
	case err != nil:
	case length == 0:
		err = fault.Damaged.Errorf("it is empty; copy or download it again")
	case writtenByQEMU(file):
		err = fault.Conflict.Errorf("QEMU has it open for writing; shut its VM down first")
	}
	if err != nil {
		return nil, 0, errors.Join(err, file.Close())
	}
	return file, length, nil
}

// writtenByQEMU looks for the lock that QEMU holds on an image that it may write.
func writtenByQEMU(file *os.File) bool {
	const writePermissionByte = 101
	lock := unix.Flock_t{Type: unix.F_WRLCK, Start: writePermissionByte, Len: 1}
	return unix.FcntlFlock(file.Fd(), unix.F_OFD_GETLK, &lock) == nil && lock.Type != unix.F_UNLCK
}

// Content is the disk's extent.Source; call it once. Every extent begins on a
// block, and all but the disk's last are whole blocks.
func (i *Image) Content(sink extent.Sink) error {
	const blockMask = extent.BlockSize - 1
	var sinkErr error
	nonZero := extent.SkipZeros(func(offset int64, data []byte) error {
		sinkErr = sink(offset, data)
		return sinkErr
	})
	buffer := make([]byte, extent.MaxBytes)
	// Runs that touch are read as one: a fragmented image has one per cluster.
	var start, end int64
	err := i.reader.eachRun(func(runStart, runEnd int64) error {
		if runStart &^= blockMask; runStart > end {
			if err := extent.Copy(nonZero, i.reader, start, end, buffer); err != nil {
				return err
			}
			start = runStart
		}
		end = min((runEnd+blockMask)&^blockMask, i.Size-i.Padding)
		return nil
	})
	if err == nil {
		err = extent.Copy(nonZero, i.reader, start, end, buffer)
	}
	if err != nil && sinkErr == nil {
		return i.describe(err)
	}
	return err
}

// Close releases the image.
func (i *Image) Close() error { return i.reader.Close() }

type rawReader struct {
	*os.File
	length int64
}

func (r rawReader) eachRun(visit func(start, end int64) error) error {
	for offset := int64(0); offset < r.length; {
		start, err := r.Seek(offset, unix.SEEK_DATA)
		if errors.Is(err, unix.ENXIO) {
			return nil
		}
		end := r.length
		if err != nil {
			start = offset // block devices and some filesystems know no holes
		} else if end, err = r.Seek(start, unix.SEEK_HOLE); err != nil {
			return err
		}
		if err := visit(start, min(end, r.length)); err != nil {
			return err
		}
		offset = end
	}
	return nil
}
