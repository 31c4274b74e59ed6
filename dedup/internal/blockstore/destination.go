package blockstore

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"vhost-dedup/dedup/internal/background"
	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/files"
	"vhost-dedup/dedup/internal/ledger"
	"vhost-dedup/dedup/internal/space"
	"vhost-dedup/internal/base/offheap"
)

// A Destination is a file or device that the data is being copied to. One goroutine
// at a time may use it.
type Destination struct {
	// Salvage goes on past blocks that cannot be read, and Skipped says that it has.
	Salvage, Skipped bool
	// ReadBack has each extent compared with its copy, which VerifyAll will not see.
	ReadBack bool
	Copied   int64 // bytes

	store        *Store
	to           *files.Destination
	memory       []byte
	buffer, echo []byte // an extent each
}

// ErrNotHeld is a destination that loses what it is given.
var ErrNotHeld = errors.New("the destination does not hold what was written to it")

// IsAt reports whether path leads to the data.
func (s *Store) IsAt(path string) bool { return s.files.IsData(path) }

// OpenDestination is files.Files.OpenDestination. Abandon or Finish must follow.
func (s *Store) OpenDestination(path string, force bool, end core.PBN, bytes int64) (*Destination, error) {
	memory, err := offheap.Make[byte](2 * space.ExtentBytes)
	if err != nil {
		return nil, err
	}
	to, err := s.files.OpenDestination(path, force, end, bytes)
	if err != nil {
		offheap.Free(memory)
		return nil, err
	}
	return &Destination{store: s, to: to, memory: memory, buffer: memory[:space.ExtentBytes], echo: memory[space.ExtentBytes:]}, nil
}

// syncBytes bounds what the copy leaves in the kernel where O_DIRECT does not work.
const syncBytes = 64 << 20

// CopyExtent takes an extent's first block.
func (d *Destination) CopyExtent(first core.PBN) error {
	if capacity := d.to.Capacity(); capacity > 0 && (first+space.ExtentBlocks).Offset() > capacity {
		return fmt.Errorf("cannot use the destination: %w: the data has grown beyond its %d bytes", files.ErrTooSmall, capacity)
	}
	if files.ReadOrZero(d.store.data, d.buffer, first.Offset()) != nil {
		if err := d.readBlocks(first); err != nil {
			return err
		}
	}
	if _, err := d.to.Device().WriteAt(d.buffer, first.Offset()); errors.Is(core.AsNoSpace(err), core.ErrNoSpace) {
		return fmt.Errorf("cannot use the destination: %w: %w", files.ErrTooSmall, err)
	} else if err != nil {
		return err
	}
	if d.ReadBack {
		if err := d.readBack(first); err != nil {
			return err
		}
	}
	if d.Copied += space.ExtentBytes; d.Copied%syncBytes == 0 {
		return d.Sync()
	}
	return nil
}

func (d *Destination) readBack(first core.PBN) error {
	err := files.ReadOrZero(d.to.Device(), d.echo, first.Offset())
	if err == nil && !bytes.Equal(d.echo, d.buffer) {
		return fmt.Errorf("%w, in the MiB at byte %d", ErrNotHeld, first.Offset())
	}
	return err
}

// readBlocks asks for the blocks in use one by one, since a bad sector fails any
// read that it is part of.
func (d *Destination) readBlocks(b core.PBN) error {
	s := d.store
	clear(d.buffer)
	for block := range slices.Chunk(d.buffer, core.BlockSize) {
		var used bool
		if s.ledger.Do(func(tx *ledger.Tx) (err error) { used, err = tx.Space.InUse(b); return err }) != nil || used {
			if err := files.ReadOrZero(s.data, block, b.Offset()); err != nil {
				if err := s.answers(); err != nil {
					return err
				}
				if d.Skipped = true; !d.Salvage {
					return fmt.Errorf("%w, at byte %d: %w", core.ErrDataUnreadable, b.Offset(), err)
				}
			}
		}
		b++
	}
	return nil
}

// Sync makes the copy so far durable.
func (d *Destination) Sync() error {
	defer d.to.Device().Forget()
	return d.to.Device().Sync()
}

// VerifyAll is Store.VerifyAll for the copy.
func (d *Destination) VerifyAll(job *background.Job, visit func(b blocks.Block, failure error) error) error {
	return d.store.verifyAll(d.to.Device(), job, visit)
}

// Switch makes the copy the pool's data. Writes must be paused and have ended, and
// all extents be copied.
func (d *Destination) Switch() error {
	err := d.store.ledger.MoveTo(d.to)
	if err == nil {
		d.store.path.Store(new(d.store.files.DataPath()))
	}
	return err
}

// Abandon is files.Destination.Abandon.
func (d *Destination) Abandon() error {
	offheap.Free(d.memory)
	return d.to.Abandon()
}

// Finish is files.Destination.Finish.
func (d *Destination) Finish(keep bool) (removed bool, err error) {
	offheap.Free(d.memory)
	return d.to.Finish(keep)
}

// WithWritesPaused runs work while no write to the data begins.
func (s *Store) WithWritesPaused(work func() error) error {
	pause := func(on bool) { s.ledger.Exclusive(func(tx *ledger.Tx) { tx.Space.Pause(on) }) }
	s.packing.Lock()
	defer s.packing.Unlock()
	pause(true)
	defer pause(false)
	return work()
}

// Packing reports whether a packer has places, and whether writes are paused. It is for assertions.
func (s *Store) Packing() (packing, paused bool) {
	if !s.packing.TryRLock() {
		return false, true
	}
	s.packing.RUnlock()
	if !s.packing.TryLock() {
		return true, false
	}
	s.packing.Unlock()
	return false, false
}
