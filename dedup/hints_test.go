package dedup

import (
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"strings"
	"syscall"
	"testing"

	"vhost-dedup/dedup/internal/background"
	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/files"
	"vhost-dedup/dedup/internal/pager"
	"vhost-dedup/dedup/internal/testkit/fakedisk"
	"vhost-dedup/internal/testkit/assert"
)

var hintFiles = []string{"hints.head", "hints.0", "hints.1"}

// saveHints does what the background would after a while.
func (p *Pool) saveHints() {
	p.runTask("save hints later")
	p.runTask("save hints")
}

// writeAndSave stores new blocks, while the background saves the hints as often as it wants.
func (r *rig) writeAndSave(v *Volume, at int64, first, n int) {
	for done := 0; done < n; done += mib {
		assert.Must(v.WriteCompact(distinct(first+done, min(mib, n-done)), (at+int64(done))*BlockSize))
		if task := r.tasks("save hints")[0]; task.isDue() {
			task.run()
		}
	}
}

// unindexed counts the stored blocks that the index does not suggest.
func (p *Pool) unindexed() (missing int) {
	job := p.scheduler.NewJob(context.Background(), background.Foreground, nil)
	assert.Must(p.ledger.EachStored(job, blocks.FirstID, func(b blocks.Block) bool {
		if _, found := maps.Collect(p.meta().Blocks.Index.Candidates(b.Fingerprint))[b.ID]; !found {
			missing++
		}
		return true
	}))
	return missing
}

// scansOnOpening opens a pool that was checkpointed, and reports whether that read much of its block table.
func (r *rig) scansOnOpening() bool {
	r.open()
	assert.True(r.t, "the index is ready", r.Stats().IndexReady)
	pages := r.meta().Blocks.Count() / blocks.PerPage
	var loaded int64
	for n := range uint64(pages) {
		if r.meta().Pager.Peek(pager.Entries, n) != nil {
			loaded++
		}
	}
	return loaded > pages/2
}

// hintRig has 16 MiB in a volume, and room for all of its metadata.
func hintRig(t *testing.T, setUp ...func(*rig)) *rig {
	r := newRig(t, Options{Compress: true}, setUp...)
	r.writeAndSave(r.create("v"), 0, 0, 16*mib)
	return r
}

func (r *rig) hintBytes() (bytes int64) {
	for _, name := range hintFiles {
		bytes += r.disk.Taken(name)
	}
	return bytes
}

func TestIndexIsWholeAfterAStartWithoutAScan(t *testing.T) {
	for name, stop := range map[string]func(*rig){
		"stop":      (*rig).close,
		"kill":      (*rig).kill,
		"power cut": func(r *rig) { r.kill(); r.disk.Restart(true) },
	} {
		r := hintRig(t)
		for round := range 3 {
			write(t, r.volume("v"), int64(round)*100, distinct((100+round)*mib, 50))
			discard(t, r.volume("v"), int64(round)*100+50, 50)
			assert.OK(t, r.ledger.Checkpoint()) // so replay does not come by them
			stop(r)
			r.limits.EagerIndexPages = uint64(round) * 100
			assert.Equal(t, name+": scanned", r.scansOnOpening(), false)
			assert.Equal(t, name+": blocks that the index lacks", r.unindexed(), 0)
		}
		if s := r.Stats(); name == "stop" {
			assert.Equal(t, "entries", s.IndexEntries, s.PhysicalBlocks)
		}
	}
}

func TestHintsOutlastAPowerCutJustAfterTheirSave(t *testing.T) {
	r := hintRig(t)
	for round := range 8 {
		discard(t, r.volume("v"), int64(round), 1)
		if round%2 == 0 {
			assert.OK(t, r.ledger.Checkpoint()) // the frame that tells of its sync is not durable
		}
		r.saveHints()
		r.kill()
		r.disk.Restart(true)
		assert.Equal(t, "scanned", r.scansOnOpening(), false)
		assert.Equal(t, "blocks that the index lacks", r.unindexed(), 0)
	}
}

func TestBlockThatRecoveryRenamesIsIndexed(t *testing.T) {
	r := newRig(t, Options{})
	a, b := r.create("a"), r.create("b")
	write(t, a, 0, distinct(0, 1))
	write(t, b, 0, distinct(0, 1))
	r.saveHints()
	write(t, a, 0, distinct(1, 1))
	write(t, b, 0, distinct(2, 1)) // takes the ID, which a gets back
	taken, lost := r.stored(b, 0).ID, r.blockOf(a, 0)
	r.kill()
	r.disk.Rot("data", lost.Offset())
	r.check(CheckOptions{}) // recovers, and saves no index
	r.open()
	assert.True(t, "it has another ID", r.stored(r.volume("b"), 0).ID != taken)
	assert.Equal(t, "blocks that the index lacks", r.unindexed(), 0)
}

func TestHintsThatCannotBeUsedCostOneScan(t *testing.T) {
	other := hintRig(t)
	other.close()
	for name, spoil := range map[string]func(*rig){
		"missing":        func(r *rig) { assert.OK(t, r.disk.Remove("hints.head")) },
		"without frames": func(r *rig) { assert.OK(t, r.disk.Remove("hints.1")) },
		"damaged head":   func(r *rig) { r.disk.Rot("hints.head", 60) },
		"damaged frame":  func(r *rig) { r.disk.Rot("hints.1", 2000) },
		"unreadable": func(r *rig) {
			r.on(fakedisk.Read, "hints.1", func() error { return syscall.EIO })
		},
		"of another pool": func(r *rig) {
			for _, name := range hintFiles {
				content := make([]byte, other.disk.Taken(name))
				_, _ = assert.Must(other.disk.Open(name, false)).ReadAt(content, 0)
				assert.Must(assert.Must(r.disk.Open(name, false)).WriteAt(content, 0))
			}
		},
		"older than the journal": func(r *rig) {
			r.copyFiles(hintFiles, "", ".old")
			r.open()
			r.writeAndSave(r.volume("v"), 0, 100*mib, 32*mib)
			r.close()
			r.copyFiles(hintFiles, ".old", "")
		},
		"of a future that a restore has undone": func(r *rig) {
			pool := append([]string{"data", "journal", "journal.spare", "journal.intent", "superblock.0", "superblock.1"}, pager.Names[:]...)
			r.copyFiles(pool, "", ".old")
			r.open()
			discard(t, r.volume("v"), 0, mib)
			r.close()
			r.copyFiles(pool, ".old", "")
		},
		"from before a repair": func(r *rig) { r.check(CheckOptions{Repair: true}) },
	} {
		t.Run(name, func(t *testing.T) {
			r := hintRig(t, func(r *rig) { r.limits.EagerIndexPages = 2 })
			r.close()
			spoil(r)
			assert.Equal(t, "scanned", r.scansOnOpening(), true)
			assert.Equal(t, "blocks that the index lacks", r.unindexed(), 0)
			r.disk.SetHook(nil)
			r.runTask("save hints")
			r.kill()
			assert.Equal(t, "scanned again", r.scansOnOpening(), false)
			assert.Equal(t, "blocks that the index lacks then", r.unindexed(), 0)
		})
	}
}

func (r *rig) copyFiles(names []string, fromSuffix, toSuffix string) {
	for _, name := range names {
		if r.disk.Has(name + fromSuffix) {
			r.disk.Copy(name+fromSuffix, name+toSuffix)
		}
	}
}

func TestIndexIsRebuiltInTheBackground(t *testing.T) {
	r := newRig(t, Options{}, inBackground, func(r *rig) { r.limits.EagerIndexPages = 2 })
	write(t, r.create("v"), 0, distinct(0, 2000))
	r.close()
	assert.OK(t, r.disk.Remove("hints.head"))
	r.open()
	assert.OK(t, r.WaitIndex(t.Context()))
	write(t, r.volume("v"), 2000, distinct(0, 2000))
	assert.Equal(t, "physical blocks", r.Stats().PhysicalBlocks, 2000)
}

func TestChangesWhileTheIndexLoadsOutlastOlderOnes(t *testing.T) {
	r := newRig(t, Options{})
	write(t, r.create("v"), 0, distinct(0, 1))
	write(t, r.volume("v"), 1, distinct(1, 200))
	r.saveHints()
	discard(t, r.volume("v"), 0, 1)
	r.close()
	r.limits.EagerIndexPages, r.limits.executor = 0, background.Goroutines{}
	reads, reached, open := 0, make(chan struct{}), make(chan struct{})
	r.on(fakedisk.Read, "hints.1", func() error {
		if reads++; reads == 2 { // the first is of the notes
			close(reached)
			<-open
		}
		return nil
	})
	r.open()
	<-reached
	write(t, r.volume("v"), 0, distinct(0, 1)) // the same content gets the same ID
	discard(t, r.volume("v"), 100, 10)
	assert.Equal(t, "entries before the load", r.Stats().IndexEntries, 1)
	close(open)
	assert.OK(t, r.WaitIndex(t.Context()))
	s := r.Stats()
	assert.True(t, "the index has the stored blocks, and no others", s.IndexReady && s.IndexEntries == s.PhysicalBlocks && r.unindexed() == 0)
}

func TestLoadOfTheIndexGivesWayToReadsUntilItIsNeeded(t *testing.T) {
	const patience = 20
	for name, need := range map[string]func(*rig){
		"a write": func(r *rig) { write(t, r.volume("v"), 0, distinct(1<<20, 1)) },
		"a wait": func(r *rig) {
			ctx, cancel := context.WithCancel(t.Context())
			cancel()
			assert.Fails(t, r.WaitIndex(ctx), context.Canceled)
		},
	} {
		r := hintRig(t)
		r.close()
		executor, rests := &manual{random: rand.New(rand.NewPCG(1, 2))}, 0
		r.limits.EagerIndexPages, r.limits.executor = 0, executor
		r.open()
		executor.sleeping = func() {
			r.scheduler.NoteGuestPass()
			if rests++; rests == patience {
				assert.Equal(t, "ready before "+name, r.Stats().IndexReady, false)
				need(r)
			}
		}
		for executor.Step() {
		}
		assert.True(t, "ready after "+name, r.Stats().IndexReady)
		assert.True(t, fmt.Sprintf("%d rests with %s", rests, name), rests >= patience && rests < background.PassesPerStep)
	}
}

func TestStopBeforeTheIndexIsLoadedKeepsTheHints(t *testing.T) {
	r := hintRig(t)
	r.close()
	r.limits.EagerIndexPages, r.limits.executor = 0, &manual{random: rand.New(rand.NewPCG(1, 2))}
	r.open()
	assert.Equal(t, "ready", r.Stats().IndexReady, false)
	r.close()
	r.limits.executor = new(manual)
	assert.Equal(t, "scanned", r.scansOnOpening(), false)
	assert.Equal(t, "blocks that the index lacks", r.unindexed(), 0)
}

func TestScanThatIsCutShortGoesOnWhereItWas(t *testing.T) {
	r := smallIndexRig(t)
	r.writeAndSave(r.create("v"), 0, 0, 110*mib) // four times what the index holds
	r.close()
	assert.OK(t, r.disk.Remove("hints.head"))
	r.limits.EagerIndexPages = 0
	r.open() // it saves on the way, but not at the end
	r.kill()
	r.open()
	first, last := r.meta().Pager.Peek(pager.Entries, 10), r.meta().Pager.Peek(pager.Entries, 110*mib/blocks.PerPage)
	assert.True(t, "it has read only the end of the table", first == nil && last != nil && r.Stats().IndexReady)
}

func TestIndexFollowsTheMemoryThatItIsGiven(t *testing.T) {
	const stored = 64 * mib
	r := newRig(t, Options{Compress: true}, func(r *rig) { r.limits.IndexBytes = 80 << 20 })
	r.writeAndSave(r.create("v"), 0, 0, stored)
	for _, c := range []struct {
		bytes        int64
		scans, exact bool
	}{{16 << 20, false, true}, {1, false, false}, {1, false, false}, {16 << 20, true, true}, {32 << 20, false, true}, {80 << 20, true, true}} {
		r.close()
		r.limits.IndexBytes = c.bytes
		scanned := r.scansOnOpening()
		assert.Equal(t, fmt.Sprintf("with %d bytes: scanned, and exact", c.bytes), [...]bool{scanned, r.unindexed() == 0}, [...]bool{c.scans, c.exact})
		write(t, r.volume("v"), stored, distinct(stored+int(c.bytes), 1))
		r.saveHints()
	}
}

func TestSavingCostsInProportionToTheChanges(t *testing.T) {
	r := hintRig(t, func(r *rig) { r.limits.journalSize = 4 << 20 })
	r.writeAndSave(r.volume("v"), 16*mib, 16*mib, 112*mib)
	r.saveHints()
	writes := 0
	r.disk.SetHook(func(call fakedisk.Call, name string) error {
		if strings.HasPrefix(name, "hints.") && call != fakedisk.Read {
			writes++
		}
		return nil
	})
	r.close()
	r.open()
	expect(t, r.volume("v"), 0, distinct(0, mib))
	assert.True(t, "no save is due", !r.tasks("save hints")[0].isDue() && !r.tasks("save hints later")[0].isDue())
	r.close()
	assert.Equal(t, "calls that change hints in an idle pool", writes, 0)

	r.open()
	before := r.hintBytes()
	write(t, r.volume("v"), 0, distinct(1000*mib, 100))
	r.saveHints()
	assert.True(t, "a few changes take little", writes > 0 && r.hintBytes() <= before+4*BlockSize)
}

func TestLogStaysShortHoweverMuchChanges(t *testing.T) {
	r := hintRig(t)
	for round := 1; round <= 16; round++ {
		r.writeAndSave(r.volume("v"), 0, round*16*mib, 16*mib)
		if assert.OK(t, r.ledger.Checkpoint()); round%3 == 0 {
			r.kill()
			assert.Equal(t, "scanned", r.scansOnOpening(), false)
			assert.Equal(t, "blocks that the index lacks", r.unindexed(), 0)
		}
	}
	assert.True(t, "the changes came to 1.3 MiB, and most are gone", r.hintBytes() < 700<<10)
}

func TestSmallIndexIsNotRewrittenAtEachSave(t *testing.T) {
	r := hintRig(t, func(r *rig) { r.limits.journalSize = 4 << 20 })
	r.saveHints()
	heads := 0
	r.disk.SetHook(func(call fakedisk.Call, name string) error {
		if name == "hints.head" && call == fakedisk.Write {
			heads++
		}
		return nil
	})
	const saves = 6
	for i := 1; i <= saves; i++ {
		assert.Must(r.volume("v").WriteCompact(distinct(i*16*mib, 16*mib), 0))
		r.saveHints()
	}
	assert.Equal(t, "heads, of which the end of a round takes one more", heads, saves)
}

func TestChangesThatOutrunTheirSavingAreNotLost(t *testing.T) {
	r := hintRig(t, func(r *rig) { r.limits.IndexBytes = 1 << 20 })
	assert.Must(r.volume("v").WriteCompact(distinct(16*mib, 56*mib), 16<<20))
	assert.True(t, "the buffer has overflowed", r.meta().Blocks.Index.Overflowed())
	r.runTask("save hints")
	assert.OK(t, r.ledger.Checkpoint())
	r.kill()
	assert.Equal(t, "scanned", r.scansOnOpening(), false)
	assert.Equal(t, "blocks that the index lacks", r.unindexed(), 0)
}

func TestHintsLeaveANearlyFullFilesystemToThePool(t *testing.T) {
	r := hintRig(t)
	r.disk.SetRoom(files.LeftFree)
	for round := range 2 {
		write(t, r.volume("v"), 0, distinct((100+round)*mib, 10))
		r.saveHints()
		assert.True(t, "only the head takes space", r.hintBytes() <= BlockSize)
	}
	assert.Equal(t, "warnings", r.logged("could not save the index"), 1)

	r.disk.SetRoom(1 << 30)
	write(t, r.volume("v"), 0, distinct(200*mib, 10))
	r.saveHints()
	assert.OK(t, r.ledger.Checkpoint())
	r.kill()
	assert.Equal(t, "scanned, once there was room again", r.scansOnOpening(), false)
}

func TestDamagedBlocksAreListedAfterAStartWithoutAScan(t *testing.T) {
	r := hintRig(t)
	assert.Must(r.store.MarkDamaged(r.stored(r.volume("v"), 5)))
	r.saveHints()
	assert.Must(r.store.MarkDamaged(r.stored(r.volume("v"), 3000)))
	assert.OK(t, r.ledger.Checkpoint())
	r.kill()
	assert.Equal(t, "scanned", r.scansOnOpening(), false)
	r.runTask("recheck")
	assert.Equal(t, "damaged blocks, once they were read again", r.Stats().DamagedBlocks, 0)
}

func TestOnlyASmallPoolsMetadataIsReadAhead(t *testing.T) {
	r := hintRig(t)
	for limit, want := range map[uint64]bool{8: false, 1024: true} {
		r.close()
		r.limits.EagerIndexPages = limit
		r.open()
		r.ledger.WarmUp()
		r.runTask("warm up")
		assert.Equal(t, "an entry is in memory", r.meta().Pager.Peek(pager.Entries, 20) != nil, want)
	}
}
