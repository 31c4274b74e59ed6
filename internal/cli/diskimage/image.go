// Package diskimage reads and writes disk image files. It handles raw images
// itself and leaves other formats to QEMU's tools, reading them over NBD. Those
// need a file, so only they take a temporary copy when they are compressed, in an
// archive or in a pipe.
//
// An image is untrusted: it can name any file on the host as a part of itself.
// Such files are read only when the caller allows it.
package diskimage

import (
	"context"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"strings"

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
	Disk          string // the member of an archive; empty: its only disk
	MaxSize       int64  // the most that a pipe or a packed file may hold; 0: no limit
	Callbacks     Callbacks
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
//
// A disk that is read as it arrives has extent.UnknownSize. Its Format, Size,
// Padding and Warnings are settled once Content has returned.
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
	// Packing names what was taken off it, outermost first, and Member is its
	// name in an archive.
	Packing []string
	Member  string

	path       string
	options    Options
	truncation string
	probing    bool // nothing may be copied

	file           *imageFile
	tempCopy       *tempCopy
	chain          chain
	reader         reader          // either this is set,
	sequential     *sequential     // or this
	reportProgress func(Callbacks) // of the input
}

// Open opens the image at path for reading. Ending ctx interrupts the reading of
// a pipe or a packed file, and stops the programs that Open starts.
func Open(ctx context.Context, path string, options Options) (*Image, error) {
	image := &Image{path: path, options: options}
	if err := image.open(ctx); err != nil {
		return nil, image.describe(errors.Join(err, image.Close()))
	}
	return image, nil
}

func (i *Image) describe(err error) error {
	// QEMU's tools know a temporary copy by a path that means nothing to the user.
	if i.tempCopy != nil && strings.Contains(err.Error(), i.tempCopy.path) {
		err = fault.KindOf(err).Wrap(errors.New(strings.ReplaceAll(err.Error(), i.tempCopy.path, "the image")))
	}
	if i.Member != "" {
		err = fmt.Errorf("reading %.256q: %w", i.Member, err)
	}
	if i.path == Standard {
		return fmt.Errorf("standard input: %w", err)
	}
	return fmt.Errorf("image %q: %w", i.path, err)
}

// Name returns the last part of the image's path. A descriptor goes by the file
// behind it, and an unnamed pipe has no name.
func (i *Image) Name() string {
	if _, inherited := inheritedDescriptor(i.path, 0); !inherited {
		return filepath.Base(i.path)
	}
	if strings.HasPrefix(i.file.path, "/proc/") { // see dupInherited
		return ""
	}
	return filepath.Base(i.file.path)
}

func (i *Image) open(ctx context.Context) (err error) {
	if i.file, err = openFile(i.path); err != nil {
		return err
	}
	if isBusyDevice(i.file.path) {
		i.warnf("the device is mounted or otherwise in use, so its copy may be inconsistent; release it, or read a snapshot of it")
	}
	if i.file.isSequential(i.options.Format) {
		return i.openSequential(ctx, i.inputOf(ctx, i.file))
	}
	if err := i.checkChoice(); err != nil {
		return err
	}
	return i.openWhole(ctx, i.file)
}

// openWhole prepares to read an image that can be read in any order.
func (i *Image) openWhole(ctx context.Context, file *imageFile) error {
	err := i.identify(file.sample)
	switch {
	case err != nil:
	case file.isPlain(i.Format):
		i.Size, err = file.plainSize(i.Format)
		i.reader = rawReader{file.File, i.Size}
	default:
		err = i.readThroughQEMU(ctx, file)
	}
	if err != nil {
		return err
	}
	return i.checkLayout(i.reader, i.options.SectorSize)
}

// identify sets the format, and warns if that may not be what the user expects.
func (i *Image) identify(s sample) (err error) {
	given := i.options.Format
	if i.Format, err = s.detect(given); err != nil {
		return err
	}
	if named := hintOf(s.name).format; given == "" && named != "" && named != i.Format {
		i.warnf("its name says %s, but it was read as %s, which its content says; --format overrides that", named.Name(), i.Format.Name())
	}
	if kind := s.wrapper(""); given == Raw && kind != nil {
		i.warnf("it looks like %s, but --format raw takes its bytes as they are; leave that out to have it unpacked", kind.what)
	}
	return nil
}

var errNoSectors = fault.Invalid.Errorf("the disk in it is empty: its size is 0")

// isPlain reports whether the image begins with its disk, byte for byte.
func (s sample) isPlain(format Format) bool { return format == Raw || format == VHD && s.isFixedVHD() }

// plainSize returns the size of a plain image's disk.
func (s sample) plainSize(format Format) (int64, error) {
	if format == Raw {
		return s.length, nil
	}
	footer, err := s.vhdFooter()
	if err == nil && footer.CurrentSize == 0 {
		err = errNoSectors
	}
	return footer.CurrentSize, err
}

// home returns the path beside which lie the files that the image names. What
// came from a pipe or an archive has no such place.
func (i *Image) home() string {
	if i.file.piped || i.Member != "" || strings.HasPrefix(i.file.path, "/proc/") {
		return ""
	}
	return i.file.path
}

func (i *Image) readThroughQEMU(ctx context.Context, file *imageFile) error {
	i.chain = chain{follow: i.options.FollowBacking, warnf: i.warnf}
	err := i.chain.inspect(ctx, file, i.Format, i.home())
	if errors.Is(err, errUnreplayedLog) && len(i.chain.layers) == 1 && !i.probing {
		if file, err = i.replayLog(ctx, file); err == nil {
			err = i.chain.inspect(ctx, file, i.Format, i.home())
		}
	}
	if err != nil {
		return err
	}
	layers := i.chain.layers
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

// Content is the disk's extent.Source; call it once. Every extent that has data
// begins on a block, and all but the disk's last are whole blocks.
func (i *Image) Content(sink extent.Sink) error {
	copyTo := i.copyRuns
	if i.sequential != nil {
		copyTo = i.copySequential
	}
	var sinkErr error
	err := copyTo(func(offset int64, data []byte) error {
		sinkErr = sink(offset, data)
		return sinkErr
	})
	if err != nil && sinkErr == nil {
		return i.describe(err)
	}
	return err
}

func (i *Image) copyRuns(sink extent.Sink) error {
	const blockMask = extent.BlockSize - 1
	nonZero := extent.SkipZeros(func(offset int64, data []byte) error {
		i.options.Callbacks.progress(offset, i.Size)
		return sink(offset, data)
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
	if err != nil {
		return err
	}
	return extent.Copy(nonZero, i.reader, start, end, buffer)
}

// Close releases the image, and its temporary copy.
func (i *Image) Close() (err error) {
	if i.reader != nil {
		err = i.reader.Close()
	}
	err = errors.Join(err, i.chain.close())
	if i.tempCopy != nil {
		err = errors.Join(err, i.tempCopy.Close())
	}
	if i.file != nil {
		err = errors.Join(err, i.file.Close())
	}
	return err
}

// unknownTotal is the total of progress through a pipe.
const unknownTotal = -1

// Callbacks report on long work. Each may be nil.
type Callbacks struct {
	// TempCopy is told where a temporary copy is about to go, and can refuse it.
	TempCopy func(dir string) error
	// Progress starts over once such a copy is made. Its total is negative if unknown.
	Progress func(done, total int64)
}

func (c Callbacks) progress(done, total int64) {
	if c.Progress != nil {
		c.Progress(done, total)
	}
}
