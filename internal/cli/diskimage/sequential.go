package diskimage

import (
	"cmp"
	"context"
	"io"

	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/cli/diskimage/disklayout"
	"vhost-dedup/internal/extent"
	"vhost-dedup/internal/size"
)

const (
	// chunkBytes is how much of an input is read at a time.
	chunkBytes = 1 << 20
	// tailBytes are held back until an input ends. That takes in a VHD's footer,
	// which is no part of the disk, and a GPT's backup.
	tailBytes = 64 << 10
)

// sequential is a raw disk or a fixed VHD that is passed on as it arrives.
type sequential struct {
	input  *input
	layout layoutSample
}

// openSequential prepares to read an image that is packed, or comes through a pipe.
func (i *Image) openSequential(ctx context.Context, in *input) error {
	in, err := i.unpack(ctx, in)
	if err != nil {
		return err
	}
	head, start, err := in.peek()
	if err = cmp.Or(err, checkLimit(in.atLeast, i.options.MaxSize)); err != nil {
		return err
	}
	// Only its end tells a fixed VHD from a raw disk.
	mayBeFixed := start.format() == "" && cmp.Or(i.options.Format, hintOf(in.name).format) == VHD
	if !mayBeFixed || start.tail != nil {
		if i.Format, err = start.detect(i.options.Format); err != nil {
			return err
		}
		if !start.isPlain(i.Format) { // QEMU reads it, and out of order
			file, err := i.copyOf(in)
			if err != nil {
				return err
			}
			return i.openWhole(ctx, file)
		}
	}
	i.sequential = &sequential{in, layoutSample{head: head, records: map[int64][]byte{}}}
	table, err := disklayout.ReadTable(&i.sequential.layout, int64(len(head)), cmp.Or(i.options.SectorSize, smallSector))
	i.Size, i.SectorSize = extent.UnknownSize, cmp.Or(i.options.SectorSize, table.SectorSize, smallSector)
	return err
}

func (i *Image) copyOf(in *input) (*imageFile, error) {
	length, err := i.saveCopy(in, in.atLeast, i.options.Callbacks)
	if err != nil {
		return nil, err
	}
	file := &imageFile{File: i.tempCopy.File, path: i.tempCopy.path, temporary: true}
	return file, file.takeSample(in.name, length)
}

func (i *Image) saveCopy(in *input, atLeast int64, callbacks Callbacks) (length int64, err error) {
	if i.tempCopy, err = newTempCopy(atLeast, callbacks); err != nil {
		return 0, err
	}
	return i.tempCopy.save(in, i.options.MaxSize, func() { i.reportProgress(callbacks) })
}

// Drain lets the writer of a pipe finish before Content is called, by keeping
// what it sends in a temporary copy. It does nothing to other images.
func (i *Image) Drain(ctx context.Context, callbacks Callbacks) error {
	if i.sequential == nil || !i.file.piped || i.tempCopy != nil {
		return nil
	}
	length, err := i.saveCopy(i.sequential.input, 0, callbacks)
	if err != nil {
		return i.describe(err)
	}
	saved := newInput(ctx, io.NewSectionReader(i.tempCopy, 0, length), i.sequential.input.name, length)
	i.sequential.input, i.reportProgress = saved, func(w Callbacks) { w.progress(saved.taken, length) }
	return nil
}

func checkLimit(bytes, limit int64) error {
	if limit > 0 && bytes > limit {
		return fault.Invalid.Errorf("it holds more than %s, which is the most that a volume can", size.Exact(limit))
	}
	return nil
}

// copySequential gives sink the disk, and at its end learns its size and format.
func (i *Image) copySequential(sink extent.Sink) error {
	in, layout, nonZero := i.sequential.input, &i.sequential.layout, extent.SkipZeros(sink)
	buffer := make([]byte, chunkBytes+tailBytes)
	var offset int64 // of buffer
	held, err := in.fill(buffer)
	for ; err == nil && held == len(buffer); held += tailBytes {
		chunk := buffer[:chunkBytes]
		if err := checkLimit(offset+chunkBytes, i.options.MaxSize); err != nil {
			return err
		}
		layout.keepBootRecords(offset, chunk)
		if err := nonZero(offset, chunk); err != nil {
			return err
		}
		offset += chunkBytes
		// Or a sink that has given up could not say so during a long run of zeros.
		if err := sink(offset, nil); err != nil {
			return err
		}
		i.reportProgress(i.options.Callbacks)
		copy(buffer, buffer[chunkBytes:])
		held, err = in.fill(buffer[tailBytes:])
	}
	if err != nil {
		return err
	}
	layout.tailStart, layout.tail = offset, buffer[:held]
	if err := i.checkEnd(sampleOf(in.name, layout.head, layout.tail, offset+int64(held))); err != nil {
		return err
	}
	if err := nonZero(offset, buffer[:i.Size-i.Padding-offset]); err != nil {
		return err
	}
	return sink(i.Size, nil)
}

// checkEnd does what Open does for a file, now that both ends are known.
func (i *Image) checkEnd(whole sample) (err error) {
	if err := i.identify(whole); err != nil {
		return err
	}
	if i.Size, err = whole.plainSize(i.Format); err != nil {
		return err
	}
	if err := cmp.Or(checkLimit(i.Size, i.options.MaxSize), i.checkLayout(&i.sequential.layout, i.SectorSize)); err != nil {
		return err
	}
	// A file may be short on purpose. A pipe also ends when its writer fails, and
	// this may be the only sign of that: a compressor seals whatever it was given,
	// and a parallel one that is killed leaves whole streams.
	if i.truncation == "" || !i.file.piped || i.Member != "" || i.Format != Raw || i.options.Format == Raw {
		return nil
	}
	remedy := orTakeRaw
	if len(i.Packing) > 0 {
		remedy = "or if it is meant to be short, save it and name the file"
	}
	return fault.Damaged.Errorf("it is truncated: %s; send it again, %s", i.truncation, remedy)
}
