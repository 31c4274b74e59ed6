package dedup

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"testing"

	"vhost-dedup/dedup/internal/files"
	"vhost-dedup/dedup/internal/maps"
	"vhost-dedup/dedup/internal/pager"
	"vhost-dedup/dedup/internal/space"
	"vhost-dedup/dedup/internal/superblock"
	"vhost-dedup/dedup/internal/testkit/fakedisk"
	"vhost-dedup/internal/testkit/assert"
)

// A run is blocks of a volume, and what they hold.
type run struct {
	volume string
	block  int64
	data   []byte
}

// smallPool has pages in every file, and a journal that goes on from its checkpoint.
func smallPool(t *testing.T) (*rig, []run) {
	t.Helper()
	r := newRig(t, Options{Compress: true}, func(r *rig) { r.limits.Pages = 64 })
	// The nodes that come after these have runs.
	filler := r.create("filler")
	for leaf := range int64(pager.GroupPages) {
		write(t, filler, leaf*maps.Ways, distinct(0, 1))
	}
	v, packed := r.create("v"), noise(0, 140, 500)
	assert.Must(v.WriteCompact(packed, 0))
	assert.OK(t, r.DeleteVolume("filler"))
	want := []run{{"v", 0, packed}, {"v", 9 * maps.Ways, distinct(1000, 3)}, {"snapshot", 0, packed}, {"snapshot", 9 * maps.Ways, make([]byte, BlockSize)}}
	assert.Must(r.Snapshot("v", "snapshot"))
	write(t, v, 9*maps.Ways, want[1].data)
	r.close()
	r.open()
	want = append(want, run{"w", 7, distinct(2000, 2)}, run{"v", 200, distinct(1000, 2)})
	write(t, r.create("w"), 7, want[4].data)
	write(t, r.volume("v"), 200, want[5].data)
	assert.OK(t, r.ledger.Settle())
	return r, want
}

func (r *rig) expectRuns(want []run) {
	r.t.Helper()
	for _, w := range want {
		expect(r.t, r.volume(w.volume), w.block, w.data)
	}
}

// cloneRig returns a rig, not yet open, on a copy of a disk.
func (r *rig) cloneRig(t *testing.T, disk *fakedisk.Disk) *rig {
	clone := &rig{t: t, disk: disk.Clone(), options: r.options, limits: r.limits, logs: r.logs}
	clone.limits.executor = new(manual)
	t.Cleanup(clone.kill)
	return clone
}

// metadataPlaces leaves out the blocks, and the journal, which has tests of its own.
func metadataPlaces(disk *fakedisk.Disk, data string) []fakedisk.Place {
	return slices.DeleteFunc(disk.Places(), func(p fakedisk.Place) bool {
		return strings.HasPrefix(p.Name, files.JournalName) || !files.IsMetadata(p.Name) && (p.Name != data || p.Offset >= space.ExtentBytes)
	})
}

// inUse reports whether a place holds what an open pool relies on.
func (r *rig) inUse(place fakedisk.Place) bool {
	t := slices.Index(pager.Names[:], place.Name)
	if t < 0 {
		return !strings.HasPrefix(place.Name, files.HintPrefix)
	}
	p := r.meta().Pager
	for n := range p.End(pager.Table(t)) {
		if p.Written(pager.Table(t), n) && p.Offset(pager.Table(t), n) == place.Offset {
			return true
		}
	}
	return false
}

func TestAnyOnePageMayBeDamaged(t *testing.T) { damageEachPage(t, false) }

// damageEachPage, unless it is thorough, passes over idle slots, and harms each page in one or two states and ways.
func damageEachPage(t *testing.T, thorough bool) {
	t.Helper()
	origin, want := smallPool(t)
	killed := origin.disk.Clone()
	origin.close()
	stopped, harmed := origin.disk, map[string]bool{}
	for turn, state := range []string{"stopped", "running", "running and written to", "killed"} {
		disk, running := stopped, strings.HasPrefix(state, "running")
		if state == "killed" {
			disk = killed
		}
		sound := origin.cloneRig(t, disk)
		sound.open()
		for i, place := range metadataPlaces(disk, files.DataName) {
			harms, hint := fakedisk.Harms, strings.HasPrefix(place.Name, files.HintPrefix)
			if !thorough && (i+turn)%3 == 0 && (hint || sound.inUse(place)) {
				harms = harms[(i/3+turn)%len(harms):][:1]
			} else if !thorough {
				continue
			}
			harmed[place.Name] = true
			for _, harm := range harms {
				t.Run(fmt.Sprint(state, " ", place, " ", harm), func(t *testing.T) {
					r := origin.cloneRig(t, disk)
					if running {
						r.open()
						r.evictAll()
					}
					if r.disk.Damage(place.Name, place.Offset+50, harm); !running {
						r.open()
					}
					// A start writes the repeats of the superblock unread, and a checkpoint may do that to any spare.
					repeat := slices.Contains(superblock.Names[:], place.Name) && place.Offset > 0
					noticed := r.inUse(place) && (state == "running" || state == "stopped" && !repeat)
					r.survive(want, state == "running and written to", noticed)
				})
			}
		}
	}
	for _, name := range slices.Concat(tableFiles, superblock.Names[:], []string{"data", "hints.head"}) {
		assert.True(t, name+" was damaged", harmed[name])
	}
}

// survive is for a pool with one bad page.
func (r *rig) survive(want []run, written, noticed bool) {
	t := r.t
	if written {
		want = append(slices.Clip(want), run{"v", 300, distinct(3000, 2)}, run{"w", 0, noise(0, 2, 500)})
		for _, w := range want[len(want)-2:] {
			write(t, r.volume(w.volume), w.block, w.data)
		}
		assert.OK(t, r.ledger.Checkpoint())
	}
	r.expectRuns(want)
	assert.True(t, "a scrub leaves nothing wrong", r.scrub(ScrubOptions{}).Clean())
	stats := r.Stats()
	assert.True(t, "it is counted once at most, and logged", stats.MetadataMended <= 1 && (stats.MetadataMended == 1 && r.logged("mended") > 0 || !noticed))
	assert.Equal(t, "failure", stats.ReadOnlyCause, "")
	r.kill()
	report := r.check(CheckOptions{})
	assert.Equal(t, "what is left to mend", fmt.Sprint(report.Problems, report.Repaired, report.Damaged), "[] [] []")
	r.logs.TakeAll()
}

func TestPageThatWasRebuiltIsWrittenUnasked(t *testing.T) {
	r, want := smallPool(t)
	assert.OK(t, r.ledger.Checkpoint())
	r.rotPage(pager.Maps, r.node(r.volume("w")))
	r.evictAll()
	r.expectRuns(want)
	assert.True(t, "the task is woken", r.tasks("mend")[0].isDue())
	r.runTask("mend")
	r.kill()
	assert.True(t, "clean", r.check(CheckOptions{}).Clean())
}

func TestScrubComparesParity(t *testing.T) {
	r, want := smallPool(t)
	r.tamperParity(pager.Maps, r.node(r.volume("w")))
	assert.Equal(t, "repairs", len(r.scrub(ScrubOptions{}).Repaired), 1)
	r.rotPage(pager.Maps, r.node(r.volume("w")))
	r.powerCut()
	r.expectRuns(want)
}

func (r *rig) tamperParity(t pager.Table, n uint64) {
	r.tamper(pager.Parity, pager.ParityOf(t, n), 0, func(w uint64) uint64 { return w + 1 })
}

// losePage damages a page beyond what parity can rebuild.
func (r *rig) losePage(t pager.Table, n uint64) {
	r.t.Helper()
	r.rotPage(t, n)
	r.disk.Damage(pager.Names[pager.Parity], r.meta().Pager.Offset(pager.Parity, pager.ParityOf(t, n)), fakedisk.Zeroed)
}

func TestUpgradedPoolGainsProtection(t *testing.T) {
	r := newRig(t, Options{}, withUsualCatalog, inFormerTables)
	want := []run{{"v", 0, distinct(0, 300)}, {"v", 9 * maps.Ways, distinct(1000, 3)}}
	v := r.create("v")
	for _, w := range want {
		write(t, v, w.block, w.data)
	}
	r.close()
	r.passForFormat2()
	r.disk.SetRoom(0)
	r.open()
	r.runTask("mend")
	assert.Equal(t, "warnings", r.logged("not yet protected"), 1)
	discard(t, r.volume("v"), 299, 1)
	want[0].data = want[0].data[:299*BlockSize]
	assert.OK(t, r.ledger.Checkpoint())

	r.disk.SetRoom(1 << 40)
	for r.runTask("mend") {
		continue
	}
	assert.Equal(t, "unprotected", r.meta().Pager.Unprotected(), false)
	r.finishUpgrade()
	r.close()
	for _, place := range metadataPlaces(r.disk, files.DataName) {
		damaged := r.cloneRig(t, r.disk)
		damaged.disk.Damage(place.Name, place.Offset, fakedisk.Unreadable)
		damaged.open()
		damaged.expectRuns(want)
		damaged.kill()
	}
}

func TestCopyOfTheLabelDoesNotClaimADeviceInOtherUse(t *testing.T) {
	for name, other := range map[string]run{"partitioned": {block: 510, data: []byte{0x55, 0xaa}}, "filesystem": {block: 65536, data: []byte{1}}} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, Options{})
			r.close()
			r.disk.Damage(files.DataName, 0, fakedisk.Zeroed)
			assert.Must(assert.Must(r.disk.Open(files.DataName, false)).WriteAt(other.data, other.block))
			_, err := openPool(r.disk, Options{Adopt: true}, r.limits)
			assert.Fails(t, err, ErrWrongData)
		})
	}
}

func TestDataThatHasLostBothLabelsCanBeAdopted(t *testing.T) {
	for _, harm := range fakedisk.Harms {
		r, want := smallPool(t)
		r.kill()
		r.disk.Damage(files.DataName, 0, harm)
		r.disk.Damage(files.DataName, space.ExtentBytes/2, harm)
		_, err := openPool(r.disk, r.options, r.limits)
		assert.True(t, "it is refused", err != nil)
		r.options.Adopt = true
		r.open()
		assert.Equal(t, "blocks were read", r.logged("adopted the data"), 1)
		r.expectRuns(want)
	}
}

// Each start drops a stamp from the superblock, which the copy must not be left with.
func TestCopyOfTheLabelFollowsThroughPowerCuts(t *testing.T) {
	origin := newRig(t, Options{})
	origin.close()
	for calls := range 14 {
		r := origin.cloneRig(t, origin.disk)
		old := make([]byte, BlockSize)
		f := assert.Must(files.Open(r.disk, files.Options{}))
		assert.Must(f.Device.ReadAt(old, 0))
		assert.OK(t, f.Commit(f.Super.Checkpoint))
		assert.Must(f.Device.WriteAt(old, space.ExtentBytes/2)) // as if a power cut had lost that write
		r.disk.CrashAfter(calls)
		_, _ = files.Open(r.disk, files.Options{})
		r.disk.Restart(false)
		r.disk.Damage(files.DataName, 0, fakedisk.Zeroed)
		r.open()
	}
}

// Such a device has zeros where a damaged pair of labels would have them.
func TestAdoptionLeavesAnUnlabelledDeviceWithoutThePoolsBlocksAlone(t *testing.T) {
	r, _ := smallPool(t)
	r.kill()
	data := assert.Must(r.disk.Open(files.DataName, false))
	foreign := noise(7000, int(assert.Must(data.Size())/BlockSize), BlockSize)
	clear(foreign[BlockSize:space.ExtentBytes])
	assert.Must(data.WriteAt(foreign, 0))
	r.options.Adopt = true
	_, err := openPool(r.disk, r.options, r.limits)
	assert.Fails(t, err, ErrWrongData)
	now := make([]byte, len(foreign))
	assert.Must(assert.Must(r.disk.Open(files.DataName, false)).ReadAt(now, 0))
	assert.True(t, "it is unchanged", bytes.Equal(now, foreign))
}

func TestUnlabelledDataIsKnownByBlocksOfTheCheckpointOrOfTheJournal(t *testing.T) {
	for _, end := range []func(*rig){(*rig).close, (*rig).kill} {
		r := newRig(t, Options{})
		write(t, r.create("v"), 0, distinct(0, 3))
		end(r)
		r.disk.Damage(files.DataName, 0, fakedisk.Zeroed)
		r.disk.Damage(files.DataName, space.ExtentBytes/2, fakedisk.Zeroed)
		r.options.Adopt = true
		r.open()
		expect(t, r.volume("v"), 0, distinct(0, 3))
	}
}
