package dedup

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"syscall"
	"testing"

	"vhost-dedup/dedup/internal/maps"
	"vhost-dedup/dedup/internal/testkit/fakedisk"
	"vhost-dedup/internal/testkit/assert"
)

// copiedRig has a volume whose space, like all of its pool's, a copy shares.
func copiedRig(t *testing.T, blocks int) *rig {
	r := newRig(t, Options{}, func(r *rig) { r.disk.AllowReflinks(); r.limits.journalSize = 1 << 20 })
	write(t, r.create("v"), 0, distinct(0, blocks))
	assert.OK(t, r.ledger.Checkpoint())
	return r
}

func TestStartTakesItsSpaceBackFromACopy(t *testing.T) {
	const blocks = 4 * mib
	r := copiedRig(t, blocks)
	// This leaves spare extents that have been written.
	write(t, r.volume("v"), 0, distinct(1<<16, blocks))
	write(t, r.volume("v"), 0, distinct(2<<16, blocks))
	r.close()
	r.disk.Reflink()
	r.open()
	r.disk.SetRoom(0)
	v, whole := r.volume("v"), r.disk.Taken("journal")
	for i := range 200 {
		write(t, v, int64(i), distinct(3<<16+i, 1))
	}
	for i := range int64(blocks - 200) {
		discard(t, v, 200+i, 1)
	}
	assert.Equal(t, "the journal with its ballast", r.disk.Taken("journal"), whole)
	r.close()
	r.open()
	expect(t, r.volume("v"), 0, distinct(3<<16, 200))
}

func TestCopyOfARunningPoolLeavesItWritable(t *testing.T) {
	r := copiedRig(t, 2*mib)
	v := r.volume("v")
	r.create("other")
	// The next checkpoint has many pages to write, whose slots have both been used.
	for round := range int64(3) {
		assert.OK(t, r.ledger.Checkpoint())
		for leaf := range int64(30) {
			write(t, v, (100+leaf)*maps.Ways+round, distinct(1<<20, 1))
		}
	}
	write(t, v, 0, distinct(1<<16, 2*mib))
	write(t, v, 0, distinct(2<<16, 2*mib))
	assert.OK(t, r.ledger.Settle())
	r.disk.Reflink()
	r.disk.SetRoom(0)

	written := 0
	for ; ; written++ {
		if _, err := v.WriteAt(distinct(3<<16+written, 1), int64(written)*BlockSize); err != nil {
			assert.Fails(t, err, ErrNoSpace)
			break
		}
	}
	assert.True(t, "overwrites have had half of the ballast", r.disk.Taken("journal") <= r.limits.journalSize*9/8)
	assert.OK(t, v.Flush())
	assert.Fails(t, r.ledger.Checkpoint(), ErrNoSpace)
	_, err := v.WriteAt(distinct(1<<20, 1), (2*mib-1)*BlockSize)
	assert.Fails(t, err, ErrNoSpace) // even a duplicate would take from what deletions need
	assert.OK(t, r.DeleteVolume("other"))

	// A change that fails has not been made.
	for i := 0; ; i++ {
		name := fmt.Sprint("new", i)
		if _, err := r.CreateVolume(name, BlockSize); err != nil {
			assert.Fails(t, err, ErrNoSpace)
			_, err = r.Volume(name)
			assert.Fails(t, err, ErrNotFound)
			break
		}
	}

	r.disk.SetRoom(1 << 30)
	write(t, v, 10*mib, distinct(4<<16, 1))
	assert.OK(t, r.ledger.Checkpoint())
	r.powerCut()
	expect(t, r.volume("v"), 0, distinct(3<<16, written))
	expect(t, r.volume("v"), 10*mib, distinct(4<<16, 1))
	audit(t, r.Pool)
}

// Any write may find no room, as on ZFS. The pool goes on meanwhile, and is then
// given room, killed or cut off.
func TestNoWriteThatLacksRoomTurnsThePoolReadOnly(t *testing.T) {
	const blocks, stride = 40, 300 // far apart, so that a checkpoint has several pages
	for seed := range uint64(60) {
		random := rand.New(rand.NewPCG(seed, 0))
		r := newRig(t, Options{})
		v := r.create("v")
		odds := 2 + random.IntN(12)
		r.disk.SetHook(func(call fakedisk.Call, _ string) error {
			if call == fakedisk.Write && random.IntN(odds) == 0 {
				return syscall.ENOSPC
			}
			return nil
		})
		worked := func(err error) bool {
			if err != nil && (!errors.Is(err, ErrNoSpace) || errors.Is(err, ErrReadOnly)) {
				t.Fatalf("seed %d: %v", seed, err)
			}
			return err == nil
		}
		completed := map[int64]int{} // a block whose last write failed may hold anything
		for step := range 120 {
			switch at := random.Int64N(blocks) * stride; random.IntN(6) {
			case 0:
				worked(r.ledger.Checkpoint())
			case 1:
				worked(v.Flush())
			default:
				delete(completed, at)
				if _, err := v.WriteAt(distinct(step, 1), at*BlockSize); worked(err) {
					completed[at] = step
				}
			}
		}
		r.disk.SetHook(nil)
		if seed%2 == 0 {
			write(t, v, 1, distinct(1000, 1))
			assert.OK(t, r.ledger.Checkpoint())
			r.powerCut()
		} else {
			r.kill()
			r.open()
		}
		for at, step := range completed {
			expect(t, r.volume("v"), at, distinct(step, 1))
		}
		audit(t, r.Pool)
		r.kill()
	}
}

func TestSyncThatLacksRoomIsNeverRetried(t *testing.T) {
	r := newRig(t, Options{})
	write(t, r.create("v"), 0, distinct(0, 1))
	r.on(fakedisk.Sync, "maps", func() error { return syscall.ENOSPC })
	assert.Fails(t, r.ledger.Checkpoint(), ErrReadOnly)
}

func TestCompactOnAFullFilesystem(t *testing.T) {
	const extents = 8
	halfEmpty := func(t *testing.T) (*rig, []byte) {
		r := newRig(t, Options{Compress: true})
		v, data := r.create("v"), noise(0, extents*mib, BlockSize)
		assert.Must(v.WriteCompact(data, 0))
		for i := int64(0); i < extents*mib; i += 2 {
			discard(t, v, i, 1)
			clear(data[i*BlockSize:][:BlockSize])
		}
		assert.OK(t, r.ledger.Settle())
		r.giveBackAll() // which leaves no empty extent
		r.disk.SetRoom(0)
		return r, data
	}
	t.Run("uses the gaps", func(t *testing.T) {
		r, data := halfEmpty(t)
		r.compact("")
		assert.True(t, "about half is given back", r.disk.Taken("data") <= (extents/2+2)<<20)
		expect(t, r.volume("v"), 0, data)
		audit(t, r.Pool)
	})
	t.Run("says that it lacks room", func(t *testing.T) {
		r, data := halfEmpty(t)
		r.disk.Reflink() // so even the gaps need room
		_, err := r.Compact(t.Context(), "", nil)
		assert.Fails(t, err, ErrNoSpace)
		r.disk.SetRoom(1 << 30)
		r.compact("")
		expect(t, r.volume("v"), 0, data)
	})
}
