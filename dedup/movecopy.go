package dedup

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"

	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/files"
	"vhost-dedup/dedup/internal/space"
)

// syncBytes bounds what the copy leaves in the kernel where O_DIRECT does not work.
const syncBytes = 64 << 20

// copyAll makes one pass over the extents that the destination lacks.
func (v *mover) copyAll(advance func(blocks int64) error) (err error) {
	for next := space.FirstBlock; next != 0; {
		if next, err = v.copyNext(next); err == nil && next != 0 {
			err = advance(space.ExtentBlocks)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// copyHoldingWritesBack is copyAll, with short pauses of all writing.
func (v *mover) copyHoldingWritesBack() error {
	for next := space.FirstBlock; next != 0; v.pool.sleep(betweenPauses) {
		err := v.paused(func() (err error) {
			for i := 0; i < lastExtents && next != 0 && err == nil; i++ {
				next, err = v.copyNext(next)
			}
			return err
		})
		if err = cmp.Or(err, v.advanceAtOnce(0)); err != nil {
			return err
		}
	}
	return nil
}

// copyNext copies one extent, and returns where the pass goes on; at its end, zero.
func (v *mover) copyNext(from core.PBN) (next core.PBN, err error) {
	m := v.pool.meta
	m.Mu.Lock()
	first := m.Space.TakeUncopied(from)
	m.Mu.Unlock()
	if first == 0 {
		return 0, v.sync()
	}
	next = first + space.ExtentBlocks
	if capacity := v.to.Capacity(); capacity > 0 && next.Offset() > capacity {
		return 0, fmt.Errorf("cannot use the destination: %w: the data has grown beyond its %d bytes", ErrTooSmall, capacity)
	}
	if files.ReadOrZero(m.Files.Device, v.buffer, first.Offset()) != nil {
		if err := v.readBlocks(first); err != nil {
			return 0, err
		}
	}
	if _, err := v.to.Device().WriteAt(v.buffer, first.Offset()); errors.Is(core.AsNoSpace(err), ErrNoSpace) {
		return 0, fmt.Errorf("cannot use the destination: %w: %w", ErrTooSmall, err)
	} else if err != nil {
		return 0, err
	}
	if v.swept {
		if err := v.readBack(first); err != nil {
			return 0, err
		}
	}
	if v.copied += space.ExtentBytes; v.copied%syncBytes == 0 {
		err = v.sync()
	}
	return next, err
}

var errNotHeld = errors.New("the destination does not hold what was written to it")

func (v *mover) readBack(first core.PBN) error {
	err := files.ReadOrZero(v.to.Device(), v.echo, first.Offset())
	if err == nil && !bytes.Equal(v.echo, v.buffer) {
		return fmt.Errorf("%w, in the MiB at byte %d", errNotHeld, first.Offset())
	}
	return err
}

func (v *mover) sync() error {
	defer v.to.Device().Forget()
	return v.to.Device().Sync()
}

// readBlocks asks for the blocks in use one by one, since a bad sector fails any
// read that it is part of.
func (v *mover) readBlocks(b core.PBN) error {
	m := v.pool.meta
	clear(v.buffer)
	for block := range slices.Chunk(v.buffer, BlockSize) {
		var used bool
		if m.Do(func() (err error) { used, err = m.Space.InUse(b); return err }) != nil || used {
			if err := files.ReadOrZero(m.Files.Device, block, b.Offset()); err != nil {
				if errDevice := m.Files.Answers(); errDevice != nil {
					return fmt.Errorf("the data %w: %w", core.ErrUnreadable, errDevice)
				}
				if v.gaveUp = true; !v.salvage {
					return fmt.Errorf("%w, at byte %d: %w", ErrDataUnreadable, b.Offset(), err)
				}
			}
		}
		b++
	}
	return nil
}

// verify fails if the copy lacks a block that is sound where it came from.
func (v *mover) verify() error {
	p, content := v.pool, make([]byte, BlockSize)
	return v.sweepStored(v.to.Device(), func(b blocks.Block, failure error) error {
		if failure == nil {
			return nil
		}
		var due bool
		err := p.meta.Do(func() (err error) {
			_, same, err := p.meta.CurrentLocked(b)
			due = same && p.meta.Space.Copied(b.Location.PBN())
			return err
		})
		if err != nil || !due {
			return err
		}
		if damaged, err := p.judge(b, content); damaged || err != nil {
			return err
		}
		// So it is sound, unless it has just been freed.
		return p.meta.Do(func() error {
			if _, same, err := p.meta.CurrentLocked(b); !same {
				return err
			}
			return fmt.Errorf("%w, at byte %d (%s)", errNotHeld, b.Location.Offset(), failure.Error())
		})
	})
}
