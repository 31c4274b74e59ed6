package dedup

import (
	"context"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"vhost-dedup/dedup/internal/ioqueue"
	"vhost-dedup/dedup/internal/relocate"

	"vhost-dedup/dedup/internal/files"
	"vhost-dedup/dedup/internal/space"
	"vhost-dedup/dedup/internal/testkit/fakedisk"
	"vhost-dedup/internal/testkit/assert"
)

// movingRig has a volume with 300 blocks, in two extents.
func movingRig(t *testing.T) (*rig, *Volume) {
	t.Helper()
	r := newRig(t, Options{})
	v := r.create("v")
	write(t, v, 0, distinct(0, 300))
	return r, v
}

func (r *rig) move(path string, o MoveOptions) (MoveReport, error) {
	return r.mover.Move(r.t.Context(), path, o)
}

func (r *rig) device(name string, bytes int64) {
	file := assert.Must(r.disk.Open(name, true))
	assert.OK(r.t, errors.Join(file.Allocate(0, bytes), file.Sync()))
}

// expectData restarts the pool, which must still have those 300 blocks.
func (r *rig) expectData(path string) {
	r.t.Helper()
	r.disk.SetHook(nil)
	assert.OK(r.t, r.ledger.Flush())
	r.powerCut()
	assert.Equal(r.t, "the data's path", r.Stats().DataPath, path)
	expect(r.t, r.volume("v"), 0, distinct(0, 300))
	audit(r.t, r.Pool)
}

func TestMoveToASmallDeviceAndBack(t *testing.T) {
	r, v := movingRig(t)
	// This writer has begun an extent beyond the device's end.
	write(t, v, 1000, distinct(1000, 700))
	q := assert.Must(v.NewQueue(nil))
	submit(q, Request{Op: OpWrite, Offset: 2000 * BlockSize}, distinct(2000, 100))
	ioqueue.Drain(q)
	r.device(fakedisk.BlockDevice, files.MinCapacity)
	_, err := r.move(fakedisk.BlockDevice, MoveOptions{})
	assert.Fails(t, err, ErrTooSmall)
	discard(t, v, 1000, 2000)

	report := assert.Must(r.move(fakedisk.BlockDevice, MoveOptions{}))
	assert.Equal(t, "report", report, MoveReport{From: "data", To: fakedisk.BlockDevice, BytesCopied: 2 * space.ExtentBytes, Removed: true})
	assert.True(t, "the old file is gone", !r.disk.Has("data"))
	late := submit(q, Request{Op: OpWrite, Offset: 300 * BlockSize}, distinct(300, 1))
	assert.OK(t, errors.Join(q.Close(), late.err))
	assert.True(t, "new blocks lie on the device", r.blockOf(v, 300).Offset() < files.MinCapacity)
	_, err = v.WriteAt(distinct(5000, 600), 1000*BlockSize)
	assert.Fails(t, err, ErrNoSpace)
	r.expectData(fakedisk.BlockDevice)

	assert.Equal(t, "a second move copies", assert.Must(r.move(fakedisk.BlockDevice, MoveOptions{})).BytesCopied, 0)
	assert.True(t, "the device is not removed", !assert.Must(r.move("data", MoveOptions{})).Removed)
	write(t, r.volume("v"), 1000, distinct(5000, 1000))
	r.expectData("data")
	discard(t, r.volume("v"), 300, 5000)
	assert.Must(r.move(fakedisk.BlockDevice, MoveOptions{})) // what it left there needs no force
}

func TestMoveWaitsForWritesUnderWayAndHoldsNewOnesBack(t *testing.T) {
	r, v := movingRig(t)
	jobs := r.manual()
	jobs.random = rand.New(rand.NewPCG(1, 1))
	q := assert.Must(v.NewQueue(nil))
	poll := func() { q.Poll(); jobs.Step() }
	r.disk.Stall(true)
	early := submit(q, Request{Op: OpWrite, Offset: 300 * BlockSize}, distinct(300, 1))
	poll()
	var late *pending
	calls := 0
	assert.Must(r.move("new", MoveOptions{Progress: func(_, _ int64) {
		if calls++; calls == 100 { // only the wait for writes takes that many
			late = submit(q, Request{Op: OpWrite, Offset: 301 * BlockSize}, distinct(301, 1))
			r.disk.Stall(false)
		}
		poll()
	}}))
	assert.True(t, "the early write ended, and the late one waits", early.done && !late.done)
	assert.OK(t, errors.Join(q.Close(), early.err, late.err))
	r.expectData("new")
	expect(t, r.volume("v"), 300, distinct(300, 2))
}

// An import that met the pause amid a pack would keep the move waiting, and then fail.
func TestMoveWaitsForAPackToBeWhole(t *testing.T) {
	r, v := movingRig(t)
	packing := false
	r.on(fakedisk.Write, "data", func() error {
		packing, _ = r.store.Packing()
		return nil
	})
	assert.Must(v.WriteCompact(distinct(300, 10), 300*BlockSize))
	assert.True(t, "the pack kept a pause out", packing)
}

func TestMoveHoldsBackAGuestThatOutrunsIt(t *testing.T) {
	r, v := movingRig(t)
	written, syncs := 0, 0
	// At the end of each pass, the guest has written more than can be left for the switch.
	r.on(fakedisk.Sync, "new", func() error {
		_, paused := r.store.Packing()
		if syncs++; syncs > 1 && !paused {
			const blocks = (relocate.LastExtents + 1) * space.ExtentBlocks
			write(t, v, int64(300+written), distinct(300+written, blocks))
			written += blocks
		}
		return nil
	})
	assert.Must(r.move("new", MoveOptions{}))
	assert.Equal(t, "passes that the guest outran", written/space.ExtentBlocks/(relocate.LastExtents+1), 2)
	r.expectData("new")
	expect(t, r.volume("v"), 300, distinct(300, written))
}

func TestMoveThatFailsChangesNothing(t *testing.T) {
	for name, test := range map[string]struct {
		spoil func(*rig)
		words string
	}{
		"writes are dropped": {func(r *rig) { r.disk.SetDrop(func(name string) bool { return name == "new" }) }, "does not hold what was written"},
		"writes are dropped while it catches up": {func(r *rig) {
			r.on(fakedisk.Read, "data", func() error {
				r.on(fakedisk.Sync, "new", func() error { // the end of the first pass
					r.disk.SetHook(nil)
					write(r.t, r.volume("v"), 400, distinct(400, 1))
					r.disk.SetDrop(func(name string) bool { return name == "new" })
					return nil
				})
				return nil
			})
		}, "does not hold what was written"},
		"no room":      {func(r *rig) { r.disk.SetRoom(space.HostReserve + space.ExtentBytes) }, "too little room"},
		"a sync fails": {func(r *rig) { r.on(fakedisk.Sync, "new", func() error { return syscall.EIO }) }, "input/output"},
		"a bad sector": {func(r *rig) { r.failReads(2) }, "cannot be read"},
		"it is deleted": {func(r *rig) {
			r.on(fakedisk.Read, "data", func() error { r.disk.SetHook(nil); return r.disk.Remove("new") })
		}, "removed or replaced"},
	} {
		t.Run(name, func(t *testing.T) {
			r, v := movingRig(t)
			test.spoil(r)
			if _, err := r.move("new", MoveOptions{}); err == nil || !strings.Contains(err.Error(), test.words) {
				t.Fatalf("got %v, want %q", err, test.words)
			}
			assert.True(t, "the copy is gone", !r.disk.Has("new"))
			write(t, v, 300, distinct(300, 1))
			r.expectData("data")
		})
	}
}

// One superblock names the copy by then, and the other the old data.
func TestMoveThatFailsAtTheSwitchKeepsBothCopies(t *testing.T) {
	r, v := movingRig(t)
	r.disk.SetHook(func(call fakedisk.Call, name string) error {
		if call == fakedisk.Write && name == "superblock.0" && r.files.Super.DataPath == "new" {
			return syscall.EIO
		}
		return nil
	})
	_, err := r.move("new", MoveOptions{})
	assert.Fails(t, err, ErrReadOnly)
	assert.True(t, "both are there", r.disk.Has("data") && r.disk.Has("new"))
	expect(t, v, 0, distinct(0, 300))
	r.disk.SetHook(nil)
	r.powerCut()
	r.expectData("new")
}

// failReads fails the next n reads of the data.
func (r *rig) failReads(n int) {
	r.on(fakedisk.Read, "data", func() error {
		if n--; n < 0 {
			return nil
		}
		return syscall.EIO
	})
}

func TestMoveRefusesWhatMayBeTheDataByAnotherName(t *testing.T) {
	r, _ := movingRig(t)
	r.disk.Copy("data", "alias")
	_, err := r.move("alias", MoveOptions{Force: true})
	assert.Fails(t, err, ErrInvalid)
}

// Partitioning and RAID leave a disk's first bytes, and so the scrap mark, as they are.
func TestMoveSparesAFormerDeviceThatHasANewUse(t *testing.T) {
	for _, offset := range []int64{510, BlockSize, 64 << 10} {
		r, _ := movingRig(t)
		r.device(fakedisk.BlockDevice, files.MinCapacity)
		assert.Must(r.move(fakedisk.BlockDevice, MoveOptions{}))
		assert.Must(r.move("data", MoveOptions{}))
		assert.Must(assert.Must(r.disk.Open(fakedisk.BlockDevice, false)).WriteAt([]byte{0x55, 0xaa}, offset))
		_, err := r.move(fakedisk.BlockDevice, MoveOptions{})
		assert.Fails(t, err, ErrDataNotBlank)
	}
}

func TestMoveKeepsTheOldDataIfABlockIsDamaged(t *testing.T) {
	r, v := movingRig(t)
	r.rotBlock(v, 0)
	r.failReads(2)
	report := assert.Must(r.move("new", MoveOptions{Salvage: true}))
	assert.True(t, "the old data is kept", report.Damaged && !report.Removed && r.disk.Has("data"))
	assert.Equal(t, "damaged blocks", r.Stats().DamagedBlocks, 1)
	expect(t, v, 1, distinct(1, 299))
}

func TestMoveSurvivesAPowerCutAtEveryStep(t *testing.T) {
	for step, done := 0, false; !done; step++ {
		r := newRig(t, Options{})
		write(t, r.create("v"), 0, distinct(0, 3))
		assert.OK(t, r.ledger.Checkpoint())
		r.disk.CrashAfter(step)
		_, err := r.move("new", MoveOptions{})
		done = r.disk.Disarm() && err == nil
		r.powerCut()
		assert.Must(r.move("new", MoveOptions{})) // without force
		assert.Equal(t, "the capacity of a file that grows", r.files.Super.Capacity, 0)
		expect(t, r.volume("v"), 0, distinct(0, 3))
		r.kill()
	}
}

func TestMoveOnRealFiles(t *testing.T) {
	dir, other, outside := t.TempDir(), t.TempDir(), t.TempDir()
	first, second, precious := filepath.Join(outside, "first"), filepath.Join(outside, "second"), filepath.Join(outside, "precious")
	assert.OK(t, assert.Must(Open(other, Options{Create: true, Memory: MinMemory})).Close())
	assert.OK(t, errors.Join(os.WriteFile(precious, distinct(0, 1024), 0o600), os.Symlink(filepath.Join(dir, "journal"), filepath.Join(outside, "link"))))
	options := Options{Create: true, Data: first, Memory: MinMemory}
	p := assert.Must(Open(dir, options))
	v := assert.Must(p.CreateVolume("v", 1<<30))
	write(t, v, 0, distinct(0, 300))

	_, err := p.MoveData(t.Context(), precious, MoveOptions{})
	assert.Fails(t, err, ErrDataNotBlank)
	for path, want := range map[string]error{filepath.Join(other, "data"): ErrDataTaken, filepath.Join(outside, "link"): ErrInvalid} {
		_, err = p.MoveData(t.Context(), path, MoveOptions{Force: true})
		assert.Fails(t, err, want)
	}
	ctx, interrupt := context.WithCancel(t.Context())
	_, err = p.MoveData(ctx, second, MoveOptions{Progress: func(_, _ int64) {
		_, err := p.MoveData(ctx, precious, MoveOptions{})
		assert.Fails(t, err, ErrBusy)
		interrupt()
	}})
	assert.Fails(t, err, context.Canceled)

	assert.Must(p.MoveData(t.Context(), second, MoveOptions{}))
	_, err = os.Stat(first)
	assert.Fails(t, err, os.ErrNotExist)
	write(t, v, 300, distinct(300, 300)) // through the ring that it had before
	assert.OK(t, p.Close())

	p = assert.Must(Open(dir, options)) // which still name the first place
	expect(t, assert.Must(p.Volume("v")), 0, distinct(0, 600))
	assert.OK(t, p.Close())

	// Whoever has copied the data back by hand is about to delete the other.
	assert.OK(t, os.WriteFile(first, assert.Must(os.ReadFile(second)), 0o600))
	p = assert.Must(Open(dir, options))
	assert.Equal(t, "the data's path", p.Stats().DataPath, first)
	assert.OK(t, p.Close())
}
