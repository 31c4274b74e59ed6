package ledger

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"

	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/codec"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/files"
	"vhost-dedup/dedup/internal/space"
	"vhost-dedup/internal/base/offheap"
)

// ErrChecksum is the error for a block that was read, and is not what was stored.
var ErrChecksum = fmt.Errorf("block is %w: it fails its checksum", core.ErrDamaged)

// Verify fills a block from what its location holds, and reports whether that
// gives its content.
func (l *Ledger) Verify(content, stored []byte, fp core.Fingerprint) bool {
	return codec.Unpack(content, stored) && l.Fingerprint(content) == fp
}

// readers bounds the single blocks that are being read at once.
const readers = 16

func (l *Ledger) makeScratch() (err error) {
	const size = 2 * core.BlockSize
	if l.scratchMemory, err = offheap.Make[byte](readers * size); err != nil {
		return err
	}
	l.scratch = make(chan []byte, readers)
	for buffer := range slices.Chunk(l.scratchMemory, size) {
		l.scratch <- buffer
	}
	return nil
}

// ReadBlock fills content from the device, and verifies it.
func (l *Ledger) ReadBlock(b blocks.Block, content []byte) error {
	return l.readBlock(l.Files.Device, b, content)
}

func (l *Ledger) readBlock(from io.ReaderAt, b blocks.Block, content []byte) error {
	first := b.Location.PBN()
	if first == 0 {
		return fmt.Errorf("block is %w: its place on the disk is lost", core.ErrDamaged)
	}
	buffer := <-l.scratch
	defer func() { l.scratch <- buffer }()
	if err := files.ReadOrZero(from, buffer[:(b.Location.End()-first).Offset()], first.Offset()); err != nil {
		return fmt.Errorf("block is %w: %w", core.ErrDamaged, err)
	}
	if !l.Verify(content, b.Location.In(buffer, first), b.Fingerprint) {
		return ErrChecksum
	}
	return nil
}

// A Sweep reads many blocks in the order of the device.
type Sweep struct {
	// From, if set, is a copy of the device to read in its place.
	From io.ReaderAt
	// Gap is the most blocks of the device to read through between two that are wanted.
	Gap core.PBN
	// Visit gets each block's content, or the error of ReadBlock.
	Visit func(b blocks.Block, content []byte, err error) error
	// Pace, if set, is called after each request to the device, with its blocks.
	Pace func(blocks int) error
}

// Sweep sorts the batch, whose blocks must have locations, and visits it.
func (l *Ledger) Sweep(batch []blocks.Block, s Sweep) error {
	if len(batch) == 0 {
		return nil
	}
	if s.From == nil {
		s.From = l.Files.Device
	}
	buffer, err := offheap.Make[byte](space.ExtentBytes)
	if err != nil {
		return err
	}
	defer offheap.Free(buffer)
	content := make([]byte, core.BlockSize)
	slices.SortFunc(batch, func(a, b blocks.Block) int { return cmp.Compare(a.Location.Offset(), b.Location.Offset()) })
	for len(batch) > 0 {
		first, end, n := batch[0].Location.PBN(), batch[0].Location.End(), 1
		for ; n < len(batch) && batch[n].Location.PBN() <= end+s.Gap && batch[n].Location.End() <= first+space.ExtentBlocks; n++ {
			end = max(end, batch[n].Location.End())
		}
		errRun := files.ReadOrZero(s.From, buffer[:(end-first).Offset()], first.Offset())
		for _, b := range batch[:n] {
			// After a failed read, each block is asked for by itself.
			var errBlock error
			if errRun != nil {
				errBlock = l.readBlock(s.From, b, content)
			} else if !l.Verify(content, b.Location.In(buffer, first), b.Fingerprint) {
				errBlock = ErrChecksum
			}
			if err := s.Visit(b, content, errBlock); err != nil {
				return err
			}
		}
		if batch = batch[n:]; s.Pace != nil {
			if err := s.Pace(n); err != nil {
				return err
			}
		}
	}
	return nil
}

// Unreadable reports whether an error of ReadBlock says nothing of the content.
func Unreadable(err error) bool { return err != nil && !errors.Is(err, ErrChecksum) }
