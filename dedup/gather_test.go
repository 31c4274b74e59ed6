package dedup

import (
	"fmt"
	"testing"

	"vhost-dedup/dedup/internal/background"
	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/ledger"
	"vhost-dedup/dedup/internal/maps"
	"vhost-dedup/dedup/internal/pager"
	"vhost-dedup/dedup/internal/space"
	"vhost-dedup/internal/testkit/assert"
)

// thin discards seven of every eight of a volume's first blocks.
func thin(t *testing.T, v *Volume, blocks int64) {
	t.Helper()
	for i := int64(0); i < blocks; i += 8 {
		discard(t, v, i, 7)
	}
}

// gather does what the background would, and returns the blocks moved.
func (r *rig) gather() int64 {
	r.t.Helper()
	before := r.Stats().BlocksCompacted
	assert.OK(r.t, r.compactor.Gather(r.scheduler.NewJob(r.t.Context(), background.Foreground, nil)))
	return r.Stats().BlocksCompacted - before
}

func TestGatheringReadsOnlyTheEntriesOfWhatItEmpties(t *testing.T) {
	const thinned, others = 16 * mib, 96 * mib
	for name, setUp := range map[string]func(*rig){"a new pool": func(*rig) {}, "an upgraded one": inFormerTables} {
		r := newRig(t, Options{Compress: true}, func(r *rig) { r.limits.Pages, r.limits.journalSize = 1024, 4<<20 }, setUp)
		assert.Must(r.create("v").WriteCompact(noise(0, thinned, 2000), 0))
		assert.Must(r.create("others").WriteCompact(distinct(thinned, others), 0))
		r.finishUpgrade()
		r.close()
		r.open()
		thin(t, r.volume("v"), thinned)
		far := uint64(thinned+others) / blocks.PerPage
		assert.True(t, name+": the last entries are not in memory", r.meta().Pager.Peek(pager.Entries, far) == nil)
		moved := r.gather()
		assert.True(t, fmt.Sprintf("%s: %d blocks are moved", name, moved), moved > thinned/10)
		assert.True(t, name+": they are still not", r.meta().Pager.Peek(pager.Entries, far) == nil)
		expect(t, r.volume("v"), 7, noise(7, 1, 2000))
		audit(t, r.Pool)
	}
}

func TestOnlyACommandEmptiesExtentsWhoseBackReferencesAreWrong(t *testing.T) {
	const extents = 8
	r := newRig(t, Options{})
	v := r.create("v")
	write(t, v, 0, distinct(0, extents*mib))
	// As a repair leaves them.
	for word := uint64(space.RegionBlocks / 64); word < pager.PageWords; word++ {
		r.tamper(pager.Space, 0, word, func(uint64) uint64 { return 0 })
	}
	thin(t, v, extents*mib)
	assert.OK(t, r.ledger.Settle())
	// Each extent is then said to hold one block, which is one of many.
	for e := range extents {
		b := r.stored(v, 7+mib*core.LBN(e))
		assert.OK(t, r.ledger.Do(func(tx *ledger.Tx) error {
			defer tx.Pager.Unhold()
			err := tx.Blocks.Backrefs.Prepare(b.Location)
			if err == nil {
				tx.Blocks.Backrefs.Add(b.Location, b.ID)
				tx.Blocks.Backrefs.Add(b.Location, b.ID)
				tx.Blocks.Backrefs.Remove(b.Location)
			}
			return err
		}))
	}
	assert.Equal(t, "blocks moved unasked", r.gather(), 0)
	r.compact("")
	assert.True(t, "the host has the rest back", r.disk.Taken("data") <= 3<<20+2*BlockSize)
	expect(t, v, 7, distinct(7, 1))
}

func TestCompactLooksBeyondExtentsOfWhichNothingIsKnown(t *testing.T) {
	const full, thinned = space.RegionBlocks, 16 * mib
	r := newRig(t, Options{}, func(r *rig) { r.limits.Pages, r.limits.journalSize = 1024, 4<<20 }, withFormerIDs(2*blocks.RangeIDs))
	r.compactor.MaxSparse = full / mib / 2
	write(t, r.create("full"), 0, distinct(0, full))
	v := r.create("v")
	write(t, v, 0, distinct(full, thinned))
	thin(t, v, thinned)
	r.compact("")
	taken := r.disk.Taken("data") / BlockSize
	assert.True(t, fmt.Sprintf("the data takes %d blocks", taken), taken < full+thinned/2)
	expect(t, v, 7, distinct(full+7, 1))
}

func TestWhatIsFreedDuringAnUpgradeIsGatheredAfterIt(t *testing.T) {
	const thinned = 16 * mib
	r := newRig(t, Options{Compress: true}, inFormerTables)
	v := r.create("v")
	assert.Must(v.WriteCompact(noise(0, thinned, 2000), 0))
	thin(t, v, thinned)
	assert.Equal(t, "blocks moved before", r.gather(), 0)
	r.finishUpgrade()
	assert.True(t, "they are moved", r.gather() > thinned/10)
	audit(t, r.Pool)
}

func TestScrubWalksWhatVolumesShareOnce(t *testing.T) {
	const leaves, copies = 200, 20
	r := newRig(t, Options{})
	v := r.create("v")
	for leaf := range leaves {
		write(t, v, int64(leaf)*maps.Ways, distinct(leaf, 1))
	}
	steps := func() (n int) {
		r.scrub(ScrubOptions{Progress: func(_, _ int64) { n++ }})
		return n
	}
	alone := steps()
	for i := range copies {
		assert.Must(r.Snapshot("v", fmt.Sprint("copy", i)))
		write(t, v, int64(i)*maps.Ways+1, distinct(leaves+i, 1))
	}
	more := steps() - alone
	assert.True(t, fmt.Sprintf("the copies add %d steps", more), more < 10*copies)

	r.rotBlock(v, 100*maps.Ways)
	assert.Equal(t, "volumes with damage", len(r.scrub(ScrubOptions{}).Damaged), 1+copies)
}
