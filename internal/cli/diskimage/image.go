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

	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/extent"
)

// The sizes of sector that disks have.
const (
	smallSector = 512
	largeSector = 4096
)

// Options say how to read an image.
type Options struct {
	Format        Format // empty: tell from the content
	SectorSize    int64  // 512 or 4096; 0: tell from the partition table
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
	Format     Format
	SectorSize int64
	// Size is the size of the disk in bytes. Padding of them are zeros that
	// were added to fill the last sector.
	Size, Padding int64
	// Parts are the extents and data files that it is read from, which are not
	// disks in their own right.
	Parts []string
	// Warnings tell of what does not stop the disk from being read exactly, but
	// may keep it from being of use.
	Warnings []string

	path   string
	reader reader
}

// Open opens the image at path for reading. Ending ctx stops the programs that
// it starts.
func Open(ctx context.Context, path string, options Options) (*Image, error) {
	image := &Image{path: path}
	if err := image.open(ctx, options); err != nil {
		return nil, image.describe(err)
	}
	if err := image.survey(options.SectorSize); err != nil {
		return nil, image.describe(errors.Join(err, image.Close()))
	}
	image.Padding = -image.Size & (image.SectorSize - 1)
	image.Size += image.Padding
	return image, nil
}

func (i *Image) describe(err error) error {
	if i.path == Standard {
		return fmt.Errorf("standard input: %w", err)
	}
	return fmt.Errorf("image %q: %w", i.path, err)
}

func (i *Image) open(ctx context.Context, options Options) error {
	file, err := openFile(i.path)
	if err != nil {
		return err
	}
	defer func() {
		if _, kept := i.reader.(rawReader); !kept {
			_ = file.Close()
		}
	}()
	if i.Format, err = file.detect(options.Format); err != nil {
		return err
	}
	if named := claimOf(file.path).format; options.Format == "" && named != "" && named != i.Format {
		i.warnf("its name says %s, but it was read as %s, which its content says; --format overrides that", named.Name(), i.Format.Name())
	}
	switch i.Format {
	case Raw:
		return i.readRaw(file, file.length)
	case VHD:
		footer, err := file.vhdFooter()
		if err != nil {
			return err
		}
		if footer.Type == vhdFixed {
			return i.readRaw(file, footer.CurrentSize)
		}
	}
	return i.readThroughQEMU(ctx, file, options.FollowBacking)
}

var errNoSectors = fault.Invalid.Errorf("the disk in it is empty: its size is 0")

func (i *Image) readRaw(file *imageFile, size int64) error {
	if size == 0 {
		return errNoSectors
	}
	i.Size, i.reader = size, rawReader{file.File, size}
	return nil
}

func (i *Image) readThroughQEMU(ctx context.Context, file *imageFile, followBacking bool) error {
	layers, err := inspect(ctx, file, i.Format, followBacking)
	if err != nil {
		return err
	}
	if i.Size = layers[0].VirtualSize; i.Size == 0 {
		return errNoSectors
	}
	if n := len(layers[0].Snapshots); n > 0 {
		i.warnf("only its present state is read, and none of its internal snapshots (%d); \"qemu-img convert -l\" extracts one", n)
	}
	for _, layer := range layers {
		for _, part := range layer.parts() {
			if !SameFile(part.Filename, layer.Filename) {
				i.Parts = append(i.Parts, part.Filename)
			}
		}
	}
	i.reader, err = newQEMUReader(ctx, layers)
	return err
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
