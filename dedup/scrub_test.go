package dedup

import (
	"context"
	"slices"
	"syscall"
	"testing"

	"vhost-dedup/dedup/internal/blockstore"

	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/maps"
	"vhost-dedup/dedup/internal/pager"
	"vhost-dedup/dedup/internal/testkit/fakedisk"
	"vhost-dedup/internal/testkit/assert"
)

func (r *rig) scrub(o ScrubOptions) CheckReport {
	r.t.Helper()
	report, err := r.Scrub(r.t.Context(), o)
	assert.OK(r.t, err)
	return report
}

func (r *rig) rotBlock(v *Volume, l core.LBN) { r.disk.Rot("data", r.stored(v, l).Location.Offset()+3) }

func (r *rig) expectScrub(repaired, damaged int64) {
	r.t.Helper()
	last := r.Stats().LastScrub
	assert.True(r.t, "the scrub has a time", !last.Ended.IsZero())
	assert.Equal(r.t, "repaired and damaged", [2]int64{last.Repaired, last.Damaged}, [2]int64{repaired, damaged})
}

func expectRanges(t *testing.T, got CheckReport, want ...DamagedRange) {
	t.Helper()
	if !slices.Equal(got.Damaged, want) {
		t.Fatalf("the damage is %+v, want %+v", got.Damaged, want)
	}
}

func TestScrubRepairsFromMemoryAndNamesTheRest(t *testing.T) {
	r := newRig(t, Options{HostCache: AutoHostCache, Compress: true})
	v, secret := r.create("v"), r.create("secret")
	assert.OK(t, secret.SetPrivate(true))
	write(t, v, 0, noise(0, 10, BlockSize))
	assert.Must(secret.WriteCompact(distinct(50, 1), 0))
	assert.Must(r.Snapshot("v", "copy"))
	assert.Equal(t, "before any scrub", r.Stats().LastScrub, ScrubSummary{})
	r.store.SetKind(blockstore.DiskFast)
	expect(t, v, 1, noise(1, 1, BlockSize))
	expect(t, secret, 0, distinct(50, 1))
	for _, l := range []core.LBN{1, 3, 6, 7} {
		r.rotBlock(v, l)
	}
	r.rotBlock(secret, 0)

	// The lender has block 3, and gives it for any other too.
	report := r.scrub(ScrubOptions{Borrow: func(_ Fingerprint, block []byte) bool { return copy(block, noise(3, 1, BlockSize)) > 0 }})
	expectRanges(t, report, DamagedRange{Volume: "v", Offset: 6 * BlockSize, Length: 2 * BlockSize}, DamagedRange{Volume: "copy", Offset: 6 * BlockSize, Length: 2 * BlockSize})
	assert.Equal(t, "blocks read", report.Blocks, 11)
	r.powerCut()
	r.expectScrub(3, 2)
	expect(t, r.volume("copy"), 0, noise(0, 6, BlockSize))
	expect(t, r.volume("secret"), 0, distinct(50, 1))

	// The fault passes.
	r.rotBlock(r.volume("v"), 6)
	r.rotBlock(r.volume("v"), 7)
	assert.True(t, "the pool is clean", r.scrub(ScrubOptions{}).Clean())
	r.expectScrub(0, 0)
	audit(t, r.Pool)
}

func TestScrubTakesNoCopyOfABlockWhoseFingerprintProvesNothing(t *testing.T) {
	r := newRig(t, Options{})
	v := r.create("v")
	write(t, v, 0, distinct(0, 1))
	assert.Must(r.store.Mark(r.stored(v, 0), blocks.Collides, true))
	r.rotBlock(v, 0)
	r.scrub(ScrubOptions{Borrow: func(_ Fingerprint, block []byte) bool { return copy(block, distinct(0, 1)) > 0 }})
	r.expectScrub(0, 1)
}

func TestScrubRewritesMetadataThatMemoryStillHolds(t *testing.T) {
	r := newRig(t, Options{})
	v := r.create("v")
	write(t, v, 0, distinct(0, 10))
	assert.OK(t, r.ledger.Checkpoint())
	r.rotPage(pager.Maps, r.node(v, 0, 0, 0))
	r.rotPage(pager.Entries, 2)
	r.rotPage(pager.Directory, uint64(pager.Space))
	r.disk.Rot("superblock.1", 50)
	assert.True(t, "nothing is left wrong", r.scrub(ScrubOptions{}).Clean())
	r.expectScrub(4, 0)
	r.powerCut()
	expect(t, r.volume("v"), 0, distinct(0, 10))
	audit(t, r.Pool)
}

func TestScrubNamesWhatADamagedPageMapped(t *testing.T) {
	r := newRig(t, Options{})
	v := r.create("v")
	write(t, v, maps.Ways-1, distinct(0, 2))
	assert.OK(t, r.ledger.Checkpoint())
	r.losePage(pager.Maps, r.node(v, 0, 0, 1))
	r.powerCut()
	lost := DamagedRange{Volume: "v", Offset: maps.Ways * BlockSize, Length: maps.Ways * BlockSize}
	report := r.scrub(ScrubOptions{})
	assert.Equal(t, "problems", len(report.Problems), 1)
	expectRanges(t, report, lost)

	r.close()
	r.check(CheckOptions{Repair: true})
	r.open()
	report = r.scrub(ScrubOptions{})
	assert.Equal(t, "problems after a repair", len(report.Problems), 0)
	expectRanges(t, report, lost)
	r.expectScrub(0, 1)
}

func TestScrubTakesNoChangeForDamage(t *testing.T) {
	r := newRig(t, Options{})
	v := r.create("v")
	write(t, v, 0, distinct(0, 10))
	assert.OK(t, r.ledger.Checkpoint())
	// Two checkpoints write both slots of each page, between its lookup and its read.
	r.on(fakedisk.Read, pager.Names[pager.Entries], func() error {
		r.disk.SetHook(nil)
		for round := 1; round <= 2; round++ {
			write(t, v, 0, distinct(100*round, 10))
			assert.OK(t, r.ledger.Checkpoint())
		}
		r.on(fakedisk.Read, "data", func() error {
			r.disk.SetHook(nil)
			r.rotBlock(v, 0)
			write(t, v, 0, distinct(300, 1))
			return nil
		})
		return nil
	})
	assert.True(t, "the pool is clean", r.scrub(ScrubOptions{}).Clean())
	r.expectScrub(0, 0)
}

func TestScrubBlamesNoBlockForADiskThatIsGone(t *testing.T) {
	r := newRig(t, Options{})
	write(t, r.create("v"), 0, distinct(0, 10))
	r.on(fakedisk.Read, "data", func() error { return syscall.EIO })
	_, err := r.Scrub(t.Context(), ScrubOptions{})
	assert.Fails(t, err, syscall.EIO)
	assert.Equal(t, "damaged blocks", r.Stats().DamagedBlocks, 0)
}

func TestScrubRunsAloneAndCountsOnlyWhenWhole(t *testing.T) {
	r := newRig(t, Options{})
	write(t, r.create("v"), 0, distinct(0, 10))
	assert.OK(t, r.ledger.Checkpoint())
	ctx, interrupt := context.WithCancel(t.Context())
	_, err := r.Scrub(ctx, ScrubOptions{Progress: func(_, _ int64) {
		_, err := r.Scrub(ctx, ScrubOptions{})
		assert.Fails(t, err, ErrBusy)
		interrupt()
	}})
	assert.Fails(t, err, context.Canceled)
	assert.Equal(t, "the last scrub", r.Stats().LastScrub, ScrubSummary{})
}
