package dedup

import (
	"encoding/binary"
	"errors"
	"testing"

	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/catalog"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/journal"
	"vhost-dedup/dedup/internal/maps"
	"vhost-dedup/dedup/internal/space"
	"vhost-dedup/internal/testkit/assert"
)

// FuzzJournal appends its input to a journal, as a valid frame or as it is.
// The pool must then refuse to open, or be consistent; and a repair must end.
func FuzzJournal(f *testing.F) {
	for _, seed := range [][]uint64{
		{uint64(journal.Share) | 1<<32, 9, uint64(blocks.FirstID), 0},
		{uint64(journal.Unmap) | 1<<32, 0, uint64(maps.End)},
		{uint64(journal.SetBlock) | uint64(blocks.Damaged)<<16, 0, uint64(blocks.FirstID), 0, 0},
		{uint64(journal.Create) | 1<<8 | 2<<32, 512, 1, 7, 8, 'c'},
		{uint64(journal.Rename) | 1<<8 | 1<<32, 0, 0, 'r'},
		{uint64(journal.Rollback) | 1<<8 | 1<<32, 0, 1, 'o'},
		{uint64(journal.Update) | uint64(catalog.Dying)<<16 | 1<<32, 1024, 0},
		{uint64(journal.Store) | 1<<32, 0, uint64(blocks.FirstID) + 5, 1, 2, uint64(core.At(space.FirstBlock + 5))},
		{uint64(journal.Store) | 1<<32, 0, uint64(blocks.FirstID) + 5, 1, 2, uint64(core.At(17 * space.ExtentBlocks))},
		{uint64(journal.Drop) | 1<<32, 0, 0},
	} {
		f.Add(assert.Must(binary.Append(nil, core.LE, seed)), true)
	}
	f.Add(make([]byte, 64), false)
	f.Fuzz(func(t *testing.T, b []byte, framed bool) {
		r := newRig(t, Options{})
		write(t, r.create("v"), 0, distinct(0, 2))
		r.killAfterJournalling(b[:min(len(b), 1024)&^(journal.Alignment-1)], framed)
		var err error
		if r.Pool, err = openPool(r.disk, Options{}, r.limits); err != nil {
			if !errors.Is(err, ErrDataMismatch) {
				assert.Fails(t, err, ErrDamaged)
			}
			return
		}
		// Auditing terabytes would take too long.
		small := r.meta().Space.Regions() < 4 && r.meta().Blocks.End() < 4*blocks.RangeIDs
		if r.kill(); small {
			assert.Equal(t, "problems", len(r.check(CheckOptions{Repair: true}).Problems), 0)
			r.open()
			audit(t, r.Pool)
		}
	})
}

// killAfterJournalling appends bytes to the journal, as they are or as a frame's records.
func (r *rig) killAfterJournalling(b []byte, framed bool) {
	assert.OK(r.t, r.ledger.Settle())
	at := r.meta().Journal.Point()
	start := at.Position
	if seed := r.files.Super.Seed(); framed {
		b = frameOf(b, seed, &at)
		b = append(b, frameOf(nil, seed, &at)...) // once synced, its data is not checked
	}
	assert.Must(r.files.Journal.WriteAt(b, int64(start)))
	r.kill()
}

// frameOf wraps records in a frame which says that all before it is synced, and moves at on.
func frameOf(records []byte, seed uint32, at *journal.Point) []byte {
	length := uint64(journal.HeaderSize + len(records))
	header := []uint64{length << 32, uint64(at.Position), uint64(at.Position), uint64(at.Previous)}
	b := append(assert.Must(binary.Append(nil, core.LE, header)), records...)
	*at = journal.Point{Position: at.Position + journal.Position(length), Previous: core.Checksum(seed, b[4:])}
	core.LE.PutUint32(b, at.Previous)
	return b
}
