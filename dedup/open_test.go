package dedup

import (
	"bytes"
	"encoding/binary"
	"errors"
	"math"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/journal"
	"vhost-dedup/dedup/internal/pager"
	"vhost-dedup/dedup/internal/space"
	"vhost-dedup/dedup/internal/superblock"
	"vhost-dedup/internal/testkit/assert"
)

func TestOpenRefusals(t *testing.T) {
	dir, other := t.TempDir(), t.TempDir()
	_, err := Open(dir, Options{})
	assert.Fails(t, err, ErrNoPool)
	p := openReal(t, dir, Options{})
	_, err = Open(dir, Options{})
	assert.Fails(t, err, ErrInUse)
	assert.OK(t, errors.Join(p.Close(), openReal(t, other, Options{}).Close()))

	refused := func(dir string, o Options, want error) {
		t.Helper()
		before := assert.Must(os.ReadFile(o.Data))
		o.Create = true
		_, err := Open(dir, o)
		assert.Fails(t, err, want)
		assert.True(t, "the device is untouched", bytes.Equal(before, assert.Must(os.ReadFile(o.Data))))
	}
	refused(dir, Options{Data: filepath.Join(other, "data"), Force: true}, ErrWrongData)
	refused(t.TempDir(), Options{Data: filepath.Join(other, "data"), Force: true}, ErrDataTaken)
	refused(t.TempDir(), Options{Data: filepath.Join(other, "journal"), Force: true}, ErrDataTaken)
	used := filepath.Join(t.TempDir(), "used")
	assert.OK(t, os.WriteFile(used, append(make([]byte, 8<<20), distinct(0, 1)...), 0o600))
	refused(t.TempDir(), Options{Data: used}, ErrDataNotBlank)
	refused(dir, Options{Data: used}, ErrWrongData)
	assert.Equal(t, "free blocks", openReal(t, t.TempDir(), Options{Data: used, Force: true}).Stats().FreeBlocks, 7*space.ExtentBlocks*63/64)

	// Without its superblocks a pool must not be mistaken for an empty directory.
	assert.OK(t, errors.Join(os.Remove(filepath.Join(dir, superblock.Names[0])), os.Remove(filepath.Join(dir, superblock.Names[1]))))
	refused(dir, Options{Data: filepath.Join(dir, "data"), Force: true}, ErrDamaged)
}

func TestPoolAndDataCanMove(t *testing.T) {
	root := t.TempDir()
	dir, moved, data := filepath.Join(root, "pool"), filepath.Join(root, "moved"), filepath.Join(root, "data")
	p := openReal(t, dir, Options{})
	write(t, assert.Must(p.CreateVolume("v", 1<<20)), 0, distinct(0, 3))
	assert.OK(t, errors.Join(p.Close(), os.Rename(dir, moved)))
	for _, entry := range assert.Must(os.ReadDir(moved)) {
		assert.Equal(t, "mode of "+entry.Name(), assert.Must(entry.Info()).Mode(), 0o600)
	}
	assert.OK(t, errors.Join(openReal(t, moved, Options{}).Close(), os.Rename(filepath.Join(moved, "data"), data)))
	assert.OK(t, openReal(t, moved, Options{Data: data}).Close())
	expect(t, assert.Must(openReal(t, moved, Options{}).Volume("v")), 0, distinct(0, 3))
}

// copyAll copies as an operator would.
func copyAll(t *testing.T, from, to string) {
	t.Helper()
	if out, err := exec.Command("cp", "-a", "-T", from, to).CombinedOutput(); err != nil {
		t.Fatalf("cp: %v: %s", err, out)
	}
}

// outside is a stopped pool with one volume, whose data lies elsewhere.
type outside struct {
	t    *testing.T
	root string
}

func newOutside(t *testing.T) outside {
	t.Helper()
	o := outside{t, t.TempDir()}
	p := openReal(t, o.path("pool"), Options{Data: o.path("data")})
	write(t, assert.Must(p.CreateVolume("v", 1<<20)), 0, distinct(0, 3))
	assert.OK(t, p.Close())
	return o
}

func (o outside) path(name string) string { return filepath.Join(o.root, name) }
func (o outside) copy(from, to string)    { copyAll(o.t, o.path(from), o.path(to)) }

// use requires the volume to be whole, and changes it.
func (o outside) use(pool string, options Options) {
	o.t.Helper()
	p := openReal(o.t, o.path(pool), options)
	expect(o.t, assert.Must(p.Volume("v")), 0, distinct(0, 3))
	write(o.t, assert.Must(p.Volume("v")), 3, distinct(rand.Int(), 1))
	assert.OK(o.t, p.Close())
}

func (o outside) refuse(pool string, options Options, want error) {
	o.t.Helper()
	before := assert.Must(os.ReadFile(o.path("data")))
	_, err := Open(o.path(pool), options)
	assert.Fails(o.t, err, want)
	assert.True(o.t, "the data is untouched", bytes.Equal(before, assert.Must(os.ReadFile(o.path("data")))))
}

func TestCopyOfAPoolCannotTouchTheOriginalsData(t *testing.T) {
	o := newOutside(t)
	o.copy("pool", "bak")
	o.refuse("bak", Options{}, ErrDataTaken)
	o.refuse("bak", Options{Data: o.path("data"), Adopt: true, Force: true}, ErrDataTaken)
	_, err := Check(t.Context(), o.path("bak"), CheckOptions{Repair: true})
	assert.Fails(t, err, ErrDataTaken)

	assert.OK(t, os.Rename(o.path("pool"), o.path("aside")))
	o.refuse("bak", Options{}, ErrDataInDoubt)
	assert.OK(t, os.Rename(o.path("aside"), o.path("pool")))

	o.copy("data", "bak.data")
	o.use("bak", Options{Data: o.path("bak.data")})
	o.use("pool", Options{})
	o.use("bak", Options{})
}

func TestPoolWithDataOutsideMovesAndIsRestored(t *testing.T) {
	o := newOutside(t)
	assert.OK(t, os.Rename(o.path("pool"), o.path("renamed")))
	o.use("renamed", Options{})
	o.copy("renamed", "pool") // as mv does between filesystems
	assert.OK(t, errors.Join(os.RemoveAll(o.path("renamed")), os.Symlink("pool", o.path("link"))))
	o.refuse("pool", Options{}, ErrDataInDoubt)
	o.use("pool", Options{Data: o.path("data")})
	o.use("link", Options{})

	o.copy("pool", "bak")
	o.copy("data", "bak.data")
	o.use("pool", Options{})
	o.copy("bak", "pool")
	o.copy("bak.data", "data")
	o.use("pool", Options{})
}

func TestHalfARestoreIsRefusedUntilAdopted(t *testing.T) {
	for _, stale := range []string{"data", "pool"} {
		o := newOutside(t)
		o.copy(stale, "bak")
		p := openReal(t, o.path("pool"), Options{})
		discard(t, assert.Must(p.Volume("v")), 0, 3)
		assert.OK(t, p.Close())
		p = openReal(t, o.path("pool"), Options{})
		write(t, assert.Must(p.Volume("v")), 0, distinct(10, 3))
		assert.OK(t, p.Close())
		o.copy("bak", stale)
		o.refuse("pool", Options{}, ErrDataMismatch)

		p = openReal(t, o.path("pool"), Options{Adopt: true})
		assert.Equal(t, "damaged blocks", p.Stats().DamagedBlocks, 3)
		write(t, assert.Must(p.Volume("v")), 10, slices.Concat(distinct(0, 3), distinct(10, 3)))
		assert.OK(t, p.Close())
		assert.Equal(t, "damaged blocks once rewritten", openReal(t, o.path("pool"), Options{}).Stats().DamagedBlocks, 0)
	}
}

func TestDataCopiedWhileThePoolRanIsRefused(t *testing.T) {
	for _, end := range []func(*rig){(*rig).close, func(r *rig) { assert.OK(t, errors.Join(r.ledger.Checkpoint(), r.ledger.Checkpoint())); r.kill() }} {
		r := newRig(t, Options{})
		r.disk.Copy("data", "bak")
		write(t, r.create("v"), 0, distinct(0, 1))
		end(r)
		_, err := openPool(r.disk, Options{Data: "bak"}, r.limits)
		assert.Fails(t, err, ErrDataMismatch)
	}
}

func TestDataThatIsCutShortIsRefusedUntilAdopted(t *testing.T) {
	o := newOutside(t)
	o.copy("data", "whole")
	assert.OK(t, os.Truncate(o.path("data"), space.ExtentBytes+BlockSize))
	o.refuse("pool", Options{}, ErrDataMismatch)
	assert.OK(t, openReal(t, o.path("pool"), Options{Adopt: true}).Close())
	p := openReal(t, o.path("pool"), Options{})
	assert.Equal(t, "damaged blocks", p.Stats().DamagedBlocks, 2)
	assert.OK(t, p.Close())

	o.copy("whole", "data")
	o.refuse("pool", Options{}, ErrDataMismatch)
	o.use("pool", Options{Adopt: true})
}

// No checkpoint knows yet that the data has grown.
func TestDataThatEndsBeforeTheJournalsBlocksIsRefusedUntilAdopted(t *testing.T) {
	const more = 8 * space.ExtentBlocks
	for _, whole := range []bool{false, true} {
		r := newRig(t, Options{})
		v := r.create("v")
		write(t, v, 0, distinct(0, 1))
		assert.OK(t, r.ledger.Checkpoint())
		r.disk.Copy("data", "short")
		write(t, v, 1, distinct(1, more))
		assert.OK(t, r.ledger.Settle())
		r.kill()
		r.disk.Copy("data", "whole")
		r.disk.Copy("short", "data")

		_, err := openPool(r.disk, Options{}, r.limits)
		assert.Fails(t, err, ErrDataMismatch)
		_, err = checkPool(t.Context(), r.disk, CheckOptions{Repair: true}, r.limits)
		assert.Fails(t, err, ErrDataMismatch)

		if r.options.Adopt = !whole; whole {
			r.disk.Copy("whole", "data")
		}
		r.open()
		r.disk.Restart(true)
		r.kill()
		r.options.Adopt = false
		r.open()
		expect(t, r.volume("v"), 0, distinct(0, 1))
		if whole {
			expect(t, r.volume("v"), 1, distinct(1, more))
		} else {
			assert.Equal(t, "damaged blocks", r.Stats().DamagedBlocks, more)
		}
	}
}

// cutShort loses the last two of three blocks from a pool whose journal alone
// knows of them, or else its checkpoint too.
func cutShort(t *testing.T, checkpointed bool) outside {
	t.Helper()
	o := outside{t, t.TempDir()}
	p := openReal(t, o.path("running"), Options{})
	write(t, assert.Must(p.CreateVolume("v", 1<<20)), 0, distinct(0, 3))
	if assert.OK(t, p.ledger.Settle()); checkpointed {
		assert.OK(t, p.ledger.Checkpoint())
	}
	o.copy("running", "pool")
	assert.OK(t, os.Truncate(o.path("pool/data"), space.ExtentBytes+BlockSize))
	return o
}

func TestRefusalOfShortDataMakesNoFile(t *testing.T) {
	for _, name := range []string{"space", superblock.Names[1]} {
		o := cutShort(t, false)
		assert.OK(t, os.Remove(o.path("pool/"+name)))
		_, err := Check(t.Context(), o.path("pool"), CheckOptions{Repair: true})
		assert.Fails(t, err, ErrDataMismatch)
		_, err = os.Stat(o.path("pool/" + name))
		assert.Fails(t, err, os.ErrNotExist)
	}
}

// As a copy that was interrupted leaves it. Each remedy must not wait for the other.
func TestShortDataAndAMissingTableAreAdoptedAndThenRepaired(t *testing.T) {
	for _, name := range derivedTables {
		for _, checkpointed := range []bool{false, true} {
			o := cutShort(t, checkpointed)
			assert.OK(t, os.Remove(o.path("pool/"+name)))
			if p, err := Open(o.path("pool"), Options{Adopt: true}); err == nil {
				assert.OK(t, p.Close())
			} else {
				assert.Fails(t, err, ErrMetadataDamaged)
			}
			assert.Must(Check(t.Context(), o.path("pool"), CheckOptions{Repair: true}))
			p := openReal(t, o.path("pool"), Options{})
			expect(t, assert.Must(p.Volume("v")), 0, distinct(0, 1))
			assert.Equal(t, "damaged blocks without "+name, p.Stats().DamagedBlocks, 2)
			audit(t, p)
		}
	}
}

func TestRepairTakesNoFingerprintFromAdoptedData(t *testing.T) {
	r := newRig(t, Options{}, inFormerTables) // the current table gives no location without its fingerprint
	write(t, r.create("v"), 0, distinct(0, 3))
	r.meta().Unverified = true
	assert.OK(t, r.ledger.Checkpoint())
	r.rotBlock(r.volume("v"), 0)
	r.rotPage(pager.Blocks, 1)
	r.kill()
	r.check(CheckOptions{Repair: true})
	r.open()
	assert.Fails(t, readError(r.volume("v"), 0), ErrDamaged)
}

func TestRecordWithoutALocationIsNotTakenForShortData(t *testing.T) {
	for _, location := range []uint64{1<<40 + 1, math.MaxUint64} {
		r := newRig(t, Options{})
		r.create("v")
		store := []uint64{uint64(journal.Store) | 1<<32, 0, uint64(blocks.FirstID), 1, 2, location}
		r.killAfterJournalling(assert.Must(binary.Append(nil, core.LE, store)), true)
		_, err := openPool(r.disk, Options{}, r.limits)
		assert.Fails(t, err, ErrMetadataDamaged)
	}
}

var derivedTables = []string{"space", "noderefs", "packs", "directory", "tables.parity", "maps.runs"}

func TestRepairMakesTheMissingFilesThatItCanDerive(t *testing.T) {
	o := newOutside(t)
	for _, name := range derivedTables {
		assert.OK(t, os.Remove(o.path("pool/"+name)))
		o.refuse("pool", Options{}, ErrMetadataDamaged)
		o.refuse("pool", Options{Adopt: true}, ErrMetadataDamaged)
		assert.True(t, name+" is back", assert.Must(Check(t.Context(), o.path("pool"), CheckOptions{Repair: true})).Clean())
		o.use("pool", Options{})
	}
	assert.OK(t, os.Rename(o.path("pool/maps"), o.path("maps")))
	_, err := Check(t.Context(), o.path("pool"), CheckOptions{Repair: true})
	assert.Fails(t, err, ErrDamaged)
	assert.OK(t, os.Rename(o.path("maps"), o.path("pool/maps")))
	o.use("pool", Options{})
}

// Its label names no owner, so the files' times must tell.
func TestCopyOfAPoolOfFormat1IsNotUpgradedUnasked(t *testing.T) {
	o := outside{t, t.TempDir()}
	assert.OK(t, os.Mkdir(o.path("pool"), 0o700))
	unpackInto(t, o.path("pool"), "format1.tar.gz")
	data := assert.Must(os.ReadFile(o.path("pool/data")))
	assert.OK(t, errors.Join(os.WriteFile(o.path("data"), data, 0o600), os.Remove(o.path("pool/data")), os.Symlink(o.path("data"), o.path("pool/data"))))
	time.Sleep(20 * time.Millisecond) // the times of files are coarse
	for _, flags := range []string{"-a", "-r"} {
		assert.OK(t, errors.Join(exec.Command("cp", flags, o.path("pool"), o.path("bak"+flags)).Run(), os.Chmod(o.path("data"), 0o640)))
		o.refuse("bak"+flags, Options{}, ErrDataInDoubt)
	}
	verifyFixture(t, o.path("pool"))
}
