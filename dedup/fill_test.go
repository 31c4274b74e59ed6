package dedup

import (
	"context"
	"errors"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"vhost-dedup/dedup/internal/background"
	"vhost-dedup/dedup/internal/ledger"
	"vhost-dedup/dedup/internal/volume"

	"vhost-dedup/dedup/internal/journal"
	"vhost-dedup/dedup/internal/pager"
	"vhost-dedup/internal/testkit/assert"
)

func TestBaseAfterARepairIsNotCopiedByAPull(t *testing.T) {
	remote := newFakeRemote(distinct(0, 10), 1<<30)
	r := newRig(t, Options{Remotes: remote})
	v := r.create("a")
	write(t, v, 0, remote.content)
	push(t, v, "earlier")
	leaf := r.node(v, 0, 0, 0)
	assert.OK(t, r.ledger.Checkpoint())
	r.losePage(pager.Maps, leaf)
	r.close()
	r.check(CheckOptions{Repair: true})
	r.open()
	// What is lost here has not changed, so the new version has it too.
	expectChanges(t, push(t, r.volume("a"), "remote"))
	r.powerCut()
	expect(t, remote.pull(t, r.Pool, "b"), 0, remote.content)
}

func TestMarkersOfAFilledBackingAreAdoptedAsLost(t *testing.T) {
	for _, fetched := range []bool{false, true} {
		remote := newFakeRemote(distinct(0, 1100), 1<<30)
		r := newRig(t, Options{Remotes: remote})
		v := remote.pull(t, r.Pool, "a")
		if fetched {
			expect(t, v, 0, distinct(0, 1))
		}
		// A repair may keep this record, and not all of those before it.
		assert.OK(t, v.backing().inner.Detach(journal.FromBacking, volume.Always))
		watchdog := time.AfterFunc(time.Minute, r.BeginShutdown)
		fillAll(t, r.Pool)
		assert.True(t, "it has ended by itself", watchdog.Stop())
		assert.Fails(t, readError(v, 1050), ErrDamaged)
		if fetched {
			expect(t, v, 0, distinct(0, 1))
		}
		audit(t, r.Pool)
	}
}

func TestDeletionEndsTheWaitForAFill(t *testing.T) {
	remote := newFakeRemote(distinct(0, 10), 1<<30)
	r := newRig(t, Options{Remotes: remote})
	v := remote.pull(t, r.Pool, "a")
	assert.Must(r.Clone("a", "keeps-the-backing"))
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	rounds := 0
	err := v.Fill(ctx, func(_, _ int64) {
		if rounds++; rounds == 2 { // the first is woken by Fill itself
			assert.OK(t, r.DeleteVolume("a"))
		}
	})
	assert.Fails(t, err, ErrNotFound)
	assert.OK(t, ctx.Err())
}

func TestPauseHoldsUpOnlyWhatNobodyWaitsFor(t *testing.T) {
	r := newRig(t, Options{})
	r.scheduler.Executor = background.Goroutines{} // only now, or the collecting that follows Open might take the old base
	v := r.create("a")
	for i, ref := range []string{"old", "new"} {
		write(t, v, 0, distinct(i, 1))
		assert.OK(t, v.SwapBase(assert.Must(r.StageSnapshot("a")), ref))
	}
	r.PauseBackground(time.Hour)
	freed := make(chan error, 1)
	go func() { freed <- r.FreeBases() }()
	assert.Eventually(t, "the freeing has begun", func() bool {
		return ledger.Get(r.ledger, func(tx *ledger.Tx) bool { return tx.Catalog.Orphan() == nil })
	})
	write(t, r.create("b"), 0, distinct(2, 1))
	assert.OK(t, errors.Join(v.Resize(BlockSize), r.DeleteVolume("b")))
	assert.Equal(t, "freeings that have ended", len(freed), 0)
	r.PauseBackground(0)
	assert.OK(t, <-freed)
	r.close()
}

func TestDelayedFillLeavesTheRemoteToReads(t *testing.T) {
	remote := newFakeRemote(distinct(0, 8*pieceBlocks), 1<<30)
	r := newRig(t, Options{Remotes: remote}, inBackground)
	v := assert.Must(r.StagePull(t.Context(), Pull{Ref: "remote", Size: remote.size, FillDelay: time.Hour}))
	for range 10 {
		expect(t, v, 0, distinct(0, 1))
		assert.OK(t, v.Flush())
	}
	assert.True(t, "only that piece and the next are fetched", remote.bytesFetched() <= 2*pieceBlocks*BlockSize)
	assert.OK(t, v.Abandon())
	assert.Eventually(t, "the delay ends with the volume", func() bool { return remote.pinned() == 0 })
	r.close()
}

// restCounter is a pool's Executor, for work beside a guest that is never idle.
type restCounter struct {
	*manual
	pool  *Pool
	rests int
}

func (c *restCounter) Go(running *sync.WaitGroup, job func()) {
	c.pool.scheduler.NoteGuestPass()
	c.manual.Go(running, job)
}

func (c *restCounter) Sleep(_ context.Context, d time.Duration) bool {
	if d > 0 {
		c.rests++
	}
	return true
}

func TestFillGivesWayToGuestsThatDoNotNeedIt(t *testing.T) {
	for name, c := range map[string]struct {
		around func(v *Volume, fill func())
		rests  bool
	}{
		"by itself": {func(_ *Volume, fill func()) { fill() }, true},
		"while it is awaited": {func(v *Volume, fill func()) {
			assert.OK(t, v.Fill(context.Background(), func(_, _ int64) { fill() }))
		}, false},
		"after a wait for it has ended": {func(v *Volume, fill func()) {
			ctx, cancel := context.WithCancel(context.Background())
			assert.Fails(t, v.Fill(ctx, func(_, _ int64) { cancel() }), context.Canceled)
			fill()
		}, true},
		"while guests lack what it brings": {func(v *Volume, fill func()) { assert.OK(t, readError(v, 1)); fill() }, false},
	} {
		synctest.Test(t, func(t *testing.T) {
			remote := newFakeRemote(distinct(0, 4*pieceBlocks), 1<<30)
			r := newRig(t, Options{Remotes: remote})
			v, task, counter := remote.pull(t, r.Pool, "a"), r.tasks("fill")[0], &restCounter{manual: r.manual(), pool: r.Pool}
			r.scheduler.Executor = counter
			c.around(v, sync.OnceFunc(func() { task.run() }))
			assert.Equal(t, "it has ended, and rested "+name, [...]bool{remote.pinned() == 0, counter.rests > 0}, [...]bool{true, c.rests})
		})
	}
}

func TestFailedUnpinRestsBeforeItIsTriedAgain(t *testing.T) {
	remote := newFakeRemote(distinct(0, 1), BlockSize)
	r := newRig(t, Options{Remotes: remote})
	expect(t, remote.pull(t, r.Pool, "a"), 0, remote.content)
	remote.down = true
	assert.Fails(t, r.fillOldest(), errDown)
	assert.Equal(t, "wake-ups", len(r.tasks("fill")[0].Woken()), 0)
}

func TestLongJobsDoNotPassForGuests(t *testing.T) {
	remote := newFakeRemote(distinct(0, 600), 1<<30)
	clear(remote.content[:BlockSize]) // which a queue must write
	r := newRig(t, Options{Remotes: remote})
	v, data := remote.pull(t, r.Pool, "a"), make([]byte, 8*BlockSize)
	fillAll(t, r.Pool)
	assert.OK(t, errors.Join(v.ReadBlocks(t.Context(), data, 0, nil), v.SalvageBlocks(t.Context(), data, 0, func(Range) {})))
	assert.Must(v.WriteCompact(data, 0))
	assert.Equal(t, "passes after a fill, a push and an import", r.scheduler.GuestPasses(), 0)
	assert.OK(t, readError(v, 0))
	assert.True(t, "a plain read counts", r.scheduler.GuestPasses() > 0)
}

// BenchmarkPull sets a whole pull from memory beside an import of the same content.
func BenchmarkPull(b *testing.B) {
	content := noise(0, 256<<20/BlockSize, BlockSize/2)
	size := int64(len(content))
	for name, load := range map[string]func(*Pool) error{
		"import": func(p *Pool) error {
			v := assert.Must(p.CreateVolume("a", size))
			_, err := v.WriteCompact(content, 0)
			return errors.Join(err, v.Flush())
		},
		"fill": func(p *Pool) error {
			return assert.Must(p.StagePull(b.Context(), Pull{Ref: "remote", Size: size})).Fill(b.Context(), nil)
		},
	} {
		b.Run(name, func(b *testing.B) {
			b.SetBytes(size)
			for b.Loop() {
				b.StopTimer()
				p := assert.Must(Open(b.TempDir(), Options{Create: true, Compress: true, Remotes: newFakeRemote(content, size)}))
				b.StartTimer()
				assert.OK(b, load(p))
				b.StopTimer()
				assert.OK(b, p.Close())
				b.StartTimer()
			}
		})
	}
}

func TestUsedBufferLeavesNothingBehindTheEndOfAVersion(t *testing.T) {
	last := distinct(0, 1)
	clear(last[512:])
	remote := newFakeRemote(last[:512], 512)
	r := newRig(t, Options{Remotes: remote})
	assert.Must(r.create("other").WriteCompact(distinct(1, 1), 0))
	v := remote.pull(t, r.Pool, "a")
	expect(t, v, 0, remote.content)
	assert.Equal(t, "the block", r.stored(v, 0).Fingerprint, r.Fingerprint(last))
}
