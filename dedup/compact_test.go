package dedup

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"syscall"
	"testing"
	"time"

	"vhost-dedup/dedup/internal/background"
	"vhost-dedup/dedup/internal/compact"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/hostcache"
	"vhost-dedup/dedup/internal/pager"
	"vhost-dedup/dedup/internal/space"
	"vhost-dedup/dedup/internal/testkit/fakedisk"
	"vhost-dedup/internal/testkit/assert"
)

const mib = space.ExtentBlocks

func (r *rig) compact(name string) CompactReport {
	r.t.Helper()
	report, err := r.Compact(r.t.Context(), name, nil)
	assert.OK(r.t, err)
	return report
}

func TestCompactionOrdersCompressesAndComesToRest(t *testing.T) {
	for _, c := range []struct {
		compress       bool
		random, stored int // bytes of each block
	}{{true, 1800, 2000}, {true, BlockSize, BlockSize}, {false, 1800, BlockSize}} {
		const blocks = 12 * mib
		r := newRig(t, Options{Compress: c.compress})
		v, data := r.create("v"), noise(0, blocks, c.random)
		writeShuffled(t, v, data)
		snapshot := assert.Must(r.Snapshot("v", "snapshot"))
		assert.True(t, "it was scattered", diskReads(t, v, data) > blocks/2)

		var done, total int64
		report := assert.Must(r.Compact(t.Context(), "", func(d, t int64) { done, total = d, t }))
		assert.Equal(t, "blocks moved, and progress", [...]int64{report.Blocks, done, total}, [...]int64{blocks, 2 * blocks, 2 * blocks})
		assert.True(t, "both read in order", max(diskReads(t, v, data), diskReads(t, snapshot, data)) < blocks/32)
		s := r.Stats()
		assert.Equal(t, "distinct blocks", s.PhysicalBlocks, blocks)
		assert.True(t, "it is as small as it should be", s.StoredBytes <= int64(blocks*c.stored) && s.StoredBytes == report.StoredAfter)
		assert.True(t, "the host has the rest back", r.disk.Taken("data") <= s.StoredBytes+2<<20)
		r.powerCut()
		assert.Equal(t, "blocks moved again", r.compact("").Blocks, 0)
		expect(t, r.volume("v"), 0, data)
		assert.OK(t, errors.Join(r.DeleteVolume("v"), r.DeleteVolume("snapshot")))
		assert.Equal(t, "bytes stored", r.Stats().StoredBytes, 0)
	}
}

func TestBlocksInOrderThatDoNotCompressStayAndAreReadOnce(t *testing.T) {
	r := newRig(t, Options{Compress: true})
	write(t, r.create("v"), 0, noise(0, 8*mib, BlockSize))
	assert.Equal(t, "bytes written", r.compact("v").BytesWritten, 0)
	r.on(fakedisk.Read, "data", func() error { return syscall.EIO })
	r.compact("v")
}

func TestVolumesDoNotTakeSharedBlocksFromEachOther(t *testing.T) {
	const blocks = 8 * mib
	r := newRig(t, Options{Compress: true})
	data, shuffled := noise(0, blocks, 1000), []byte(nil)
	for _, i := range rand.New(rand.NewPCG(3, 4)).Perm(blocks) {
		shuffled = append(shuffled, data[i*BlockSize:][:BlockSize]...)
	}
	writeShuffled(t, r.create("a"), data)
	write(t, r.create("b"), 0, shuffled)
	var moved int64
	for _, name := range []string{"a", "b", "a", "b", ""} {
		moved += r.compact(name).Blocks
	}
	assert.Equal(t, "blocks moved", moved, blocks)
	expect(t, r.volume("b"), 0, shuffled)
}

func TestAFewOverwritesDoNotMoveAllTheRest(t *testing.T) {
	r := newRig(t, Options{Compress: true})
	v := r.create("v")
	assert.Must(v.WriteCompact(noise(0, 8*mib, 1000), 0))
	for round := range 3 {
		for i := range 40 {
			write(t, v, int64(i*50+round), noise(10_000+100*round+i, 1, 1000))
		}
		assert.Equal(t, "blocks moved", r.compact("v").Blocks, 40)
	}
}

func TestNearlyFullPoolIsCompacted(t *testing.T) {
	for name, open := range fullRigs(48 << 20) {
		t.Run(name, func(t *testing.T) {
			const blocks = 42 * mib
			r := open(t)
			v, data := r.create("v"), noise(0, blocks, BlockSize)
			writeShuffled(t, v, data)
			report := r.compact("v")
			reads := diskReads(t, v, data)
			t.Logf("%+v, %d reads", report, reads)
			assert.True(t, "it reads in order", reads < blocks/16)
			assert.True(t, "no block has moved often", report.Blocks < 4*blocks)
			audit(t, r.Pool)
		})
	}
}

func TestFullPoolIsCompressed(t *testing.T) {
	for name, open := range fullRigs(16 << 20) {
		t.Run(name, func(t *testing.T) {
			r := open(t)
			r.compressFromNow()
			v := r.create("v")
			end := fillUp(t, v, fillUp(t, v, fillUp(t, v, 0, mib), 1)+1, 1)
			report := r.compact("")
			assert.True(t, "most is free again", report.StoredAfter < report.StoredBefore/4)
			write(t, v, end, noise(0, 8*mib, BlockSize))
			audit(t, r.Pool)
		})
	}
}

func TestHalfEmptyExtentsGoBackToTheHost(t *testing.T) {
	r := newRig(t, Options{})
	v := r.create("v")
	write(t, v, 0, distinct(0, 16*mib))
	for i := int64(0); i < 16*mib; i += 8 {
		discard(t, v, i, 7)
	}
	r.compact("")
	assert.True(t, "it takes two extents, a spare one and the label", r.disk.Taken("data") <= 3<<20+2*BlockSize)
	expect(t, v, 7, distinct(7, 1))
}

func TestDamagedBlockIsNeverMoved(t *testing.T) {
	r := newRig(t, Options{Compress: true, HostCache: AutoHostCache})
	v := r.create("v")
	write(t, v, 0, noise(0, mib, 1000))
	place := r.blockOf(v, 5)
	r.disk.Rot("data", place.Offset()+2000)
	r.store.Cache().Insert(hostcache.KeyOf(place, 0), distinct(9999, 1), true)
	assert.Equal(t, "blocks moved", r.compact("v").Blocks, mib-1)
	assert.Equal(t, "its place, and damaged blocks", [...]int64{int64(r.blockOf(v, 5)), r.Stats().DamagedBlocks}, [...]int64{int64(place), 1})
	write(t, v, 1000, noise(5, 1, 1000))
	expect(t, v, 0, noise(0, mib, 1000))
}

func TestBlockThatChangesWhileItIsCompactedKeepsItsNewContent(t *testing.T) {
	r := newRig(t, Options{Compress: true})
	v, data := r.create("v"), noise(0, mib, 1000)
	write(t, v, 0, data)
	r.on(fakedisk.Write, "data", func() error {
		r.disk.SetHook(nil)
		write(t, v, 5, distinct(9999, 1))
		discard(t, v, 6, 1)
		return nil
	})
	r.compact("v")
	copy(data[5*BlockSize:], append(distinct(9999, 1), core.Zeros[:]...))
	expect(t, v, 0, data)
	audit(t, r.Pool)
	assert.Equal(t, "blocks held", r.meta().Space.Held(), 0)
}

func TestDamagedCompressedBlockFailsAlone(t *testing.T) {
	for _, hostCache := range []int64{0, AutoHostCache} {
		for _, off := range []int64{2, 3, 5, 6, 500, 1020} {
			r := newRig(t, Options{Compress: true, HostCache: hostCache})
			v := r.create("v")
			assert.Must(v.WriteCompact(noise(0, 10, 1000), 0))
			r.disk.Rot("data", r.stored(v, 4).Location.Offset()+off)
			got := make([]byte, BlockSize)
			_, err := v.ReadAt(got, 4*BlockSize)
			assert.Fails(t, err, ErrDamaged)
			assert.True(t, "no byte reached the reader", core.IsZero(got))
			expect(t, v, 0, noise(0, 4, 1000))
			expect(t, v, 5, noise(5, 5, 1000))
		}
	}
}

func TestWriteCompactIsAWrite(t *testing.T) {
	r := newRig(t, Options{Compress: true})
	v := r.create("v")
	write(t, v, 0, distinct(9000, 3000))
	data := slices.Concat(noise(0, 300, 2000), make([]byte, 5*BlockSize), noise(100, 300, 2000), noise(500, 50, BlockSize), distinct(9000, 10)[:9*BlockSize+512])
	for _, off := range []int64{0, 1500*BlockSize + 512} {
		assert.Must(v.WriteCompact(data, off))
		got := make([]byte, len(data))
		assert.Must(v.ReadAt(got, off))
		assert.True(t, "it reads back", bytes.Equal(got, data))
	}
	assert.Equal(t, "blocks written", v.Counters().BlocksWritten, 3000+2*665)
	assert.True(t, "it is compressed", r.stored(v, 0).Location.Packed() && !r.stored(v, 610).Location.Packed())
	_, err := assert.Must(r.Snapshot("v", "snapshot")).WriteCompact(noise(7000, 1, 100), 0)
	assert.Fails(t, err, ErrReadOnly)
	assert.OK(t, r.ledger.Settle())
	assert.Equal(t, "blocks held", r.meta().Space.Held(), 0)
	audit(t, r.Pool)
}

func TestRepairFindsCompressedBlocks(t *testing.T) {
	for table, page := range map[pager.Table]uint64{pager.Locations: 1, pager.Blocks: 3, pager.Entries: 9, pager.Packs: 0} {
		r := newRig(t, Options{Compress: true}, withFormerIDs(1020))
		data := slices.Concat(noise(0, 500, 1500), noise(500, 30, BlockSize), noise(530, 500, 100))
		assert.Must(r.create("v").WriteCompact(data, 0))
		assert.OK(t, r.ledger.Checkpoint())
		r.rotPage(table, page)
		r.kill()
		assert.True(t, "it is found", !r.check(CheckOptions{}).Clean())
		assert.True(t, "it is repaired", r.check(CheckOptions{Repair: true, Data: true}).Clean())
		r.open()
		expect(t, r.volume("v"), 0, data)
	}
}

// afterAWhile does what the background would, and returns the blocks moved.
func (r *rig) afterAWhile(now *time.Time, d time.Duration) (moved int64, waiting bool) {
	before := r.Stats().BlocksCompacted
	for end := now.Add(d); now.Before(end); *now = now.Add(time.Second) {
		waiting = r.compactor.CompactDue(*now) != background.WhenWoken
	}
	return r.Stats().BlocksCompacted - before, waiting
}

func TestColdDataIsCompressedAndHotDataLeftAlone(t *testing.T) {
	r, now := newRig(t, Options{Compress: true}), time.Now()
	v := r.create("v")
	write(t, v, 0, noise(0, mib, 1000))
	var moved int64
	for round := range 20 {
		write(t, v, compact.ZoneBlocks, noise((round+1)*mib, mib, 1000))
		n, _ := r.afterAWhile(&now, compact.ColdAfter/2)
		moved += n
	}
	assert.Equal(t, "blocks moved", moved, mib)

	// What is rewritten each time that it has cooled is soon left alone too.
	moved = 0
	for round := range 20 {
		write(t, v, compact.ZoneBlocks, noise((round+100)*mib, mib, 1000))
		n, _ := r.afterAWhile(&now, 3*compact.ColdAfter)
		moved += n
	}
	assert.Equal(t, "blocks moved", moved, 2*mib)
	moved, waiting := r.afterAWhile(&now, 10*compact.ColdAfter)
	assert.True(t, "it ends at rest", moved == mib && !waiting)
}

func TestScatteredVolumeThatIsReadInOrderBecomesFast(t *testing.T) {
	t.Parallel()
	r := newRig(t, Options{}, inBackground)
	v, data := r.create("v"), distinct(0, 8*mib)
	writeShuffled(t, v, data)
	assert.True(t, "it was scattered", diskReads(t, v, data) > 4*mib)
	assert.Eventually(t, "the background has done it", func() bool { return r.Stats().BlocksCompacted == 8*mib })
	assert.True(t, "it reads in order", diskReads(t, v, data) < 64)
	r.close()
}

func TestWhatAnEarlierRunLeftIsCompacted(t *testing.T) {
	for name, stop := range map[string]func(*rig){"stop": (*rig).close, "kill": (*rig).kill} {
		r, now := newRig(t, Options{Compress: true}), time.Now()
		v := r.create("v")
		write(t, v, 0, noise(0, mib, 1000))
		r.afterAWhile(&now, 2*compact.ColdAfter)
		write(t, v, compact.ZoneBlocks, noise(mib, mib, 1000))
		r.saveHints()
		write(t, v, 2*compact.ZoneBlocks, noise(2*mib, mib, 1000))
		stop(r)
		r.open()
		assert.Equal(t, name+": zones that wait, and sweeps", [...]int{len(r.compactor.Backlog().Zones), len(r.tasks("compact all"))}, [...]int{2, 0})
		moved, _ := r.afterAWhile(&now, 2*compact.ColdAfter)
		assert.Equal(t, name+": blocks moved", moved, 2*mib)
		r.close()
		r.open()
		assert.Equal(t, name+": zones that wait after that", len(r.compactor.Backlog().Zones), 0)
	}
}

func TestAllVolumesAreSweptWhereHintsDoNotSayWhatIsLeft(t *testing.T) {
	for name, lose := range map[string]func(*rig){
		"no hints":            func(r *rig) { assert.OK(t, r.disk.Remove("hints.head")) },
		"compression was off": func(*rig) {},
	} {
		r := newRig(t, Options{Compress: name == "no hints"})
		v := r.create("v")
		for zone := range 3 {
			write(t, v, int64(zone)*compact.ZoneBlocks, noise(zone*mib, mib, 1000))
		}
		if !r.options.Compress {
			r.afterAWhile(new(time.Now()), 2*compact.ColdAfter)
		}
		r.close()
		lose(r)
		r.options.Compress = true
		r.open()
		r.close() // before the sweep
		r.open()
		write(t, r.volume("v"), compact.ZoneBlocks, distinct(9999, 1))
		r.runTask("compact all")
		assert.Equal(t, name+": blocks moved, but for the zone being written", r.Stats().BlocksCompacted, 2*mib)
		r.close()
		r.open()
		assert.Equal(t, name+": sweeps after that", len(r.tasks("compact all")), 0)
	}
}

func TestZonesOfADeletedVolumeAreForgotten(t *testing.T) {
	r, now := newRig(t, Options{}), time.Now()
	write(t, r.create("v"), 0, distinct(0, 1))
	write(t, r.create("w"), 0, distinct(1, 1))
	assert.OK(t, r.DeleteVolume("v"))
	r.afterAWhile(&now, time.Second)
	assert.Equal(t, "zones that wait", len(r.compactor.Backlog().Zones), 1)
}

func TestBackgroundDoesNotScanAFullPoolToOrderALittleOfIt(t *testing.T) {
	r := newRig(t, Options{}, onDevice(28<<20))
	// No extent is left empty.
	filler := r.create("filler")
	for at := range int64(32) {
		write(t, filler, at*mib, distinct(int(at)*mib, mib))
		discard(t, filler, at*mib, mib/4)
	}
	r.afterAWhile(new(time.Now()), 2*compact.ColdAfter)
	writeShuffled(t, r.create("v"), distinct(1<<20, 64))
	moved, _ := r.afterAWhile(new(time.Now()), 2*compact.ColdAfter)
	assert.Equal(t, "blocks moved unasked", moved, 0)
	assert.True(t, "a user's compaction makes room", r.compact("v").Blocks > 64)
}

func TestCompactorGivesWayToGuestsUnlessItWasAsked(t *testing.T) {
	for _, asked := range []bool{false, true} {
		r := newRig(t, Options{Compress: true})
		write(t, r.create("v"), 0, noise(0, mib, 1000))
		counter := &restCounter{manual: r.manual(), pool: r.Pool}
		r.scheduler.Executor = counter
		r.disk.SetHook(func(fakedisk.Call, string) error { r.scheduler.NoteGuestPass(); return nil })
		if asked {
			r.compact("v")
		} else {
			r.afterAWhile(new(time.Now()), 2*compact.ColdAfter)
		}
		assert.Equal(t, "blocks moved", r.Stats().BlocksCompacted, mib)
		assert.Equal(t, "it has rested", counter.rests > 0, !asked)
	}
}

func TestCompactedPoolOfMixedVolumesStaysAsItIs(t *testing.T) {
	r, random := newRig(t, Options{Compress: true}), rand.New(rand.NewPCG(5, 6))
	for i := range 3 {
		var data []byte
		for len(data) < 8<<20 { // files, of which half are common, and some do not compress
			first, n := random.IntN(40)*100, 1+random.IntN(60)
			data = append(data, noise(first+random.IntN(2)*(i+1)<<20, n, []int{500, 2000, BlockSize}[first%3])...)
		}
		writeShuffled(t, r.create(strconv.Itoa(i)), data)
	}
	first := r.compact("").Blocks
	second := r.compact("").Blocks
	assert.True(t, fmt.Sprintf("it has settled: %d blocks moved, then %d", first, second), second < first/4)
	assert.Equal(t, "blocks moved after that", r.compact("").Blocks, 0)
}

func TestRepairFollowsBlocksThatMovedSinceTheCheckpoint(t *testing.T) {
	r := newRig(t, Options{Compress: true}, func(r *rig) { r.limits.journalSize = 4 << 20 }, inFormerTables)
	v, data := r.create("v"), noise(0, 2*mib, 1000)
	write(t, v, 0, data)
	assert.OK(t, r.ledger.Checkpoint())
	r.rotPage(pager.Blocks, 2)
	r.compact("v")
	write(t, r.create("w"), 0, noise(10_000, 8*mib, BlockSize)) // into the places that it left
	assert.OK(t, r.ledger.Settle())
	r.kill()
	assert.True(t, "nothing is lost", r.check(CheckOptions{Repair: true, Data: true}).Clean())
	r.open()
	expect(t, r.volume("v"), 0, data)
}

func TestCompactorLeavesTheReserveAlone(t *testing.T) {
	for name, open := range fullRigs(32 << 20) {
		t.Run(name, func(t *testing.T) {
			r := open(t)
			r.compressFromNow()
			// Every other block is b's alone, and shares its place with a's.
			data := noise(0, 16*mib, 1800)
			b := r.create("b")
			assert.Must(r.create("a").WriteCompact(data, 0))
			for i, j := range rand.New(rand.NewPCG(1, 2)).Perm(8 * mib) {
				write(t, b, int64(i), data[2*j*BlockSize:][:BlockSize])
				discard(t, r.volume("a"), int64(2*j), 1)
			}
			filler := r.create("filler")
			for at := int64(0); r.Stats().FreeBlocks > mib; at += mib {
				write(t, filler, at, noise(1<<20+int(at), mib, BlockSize))
			}
			limit := r.Stats().StoredBytes + r.Stats().FreeBlocks*BlockSize
			assert.True(t, "it has stopped in time", r.compact("b").StoredAfter <= limit+mib*BlockSize/2)
			assert.OK(t, mount(t, filler).commit(10))
		})
	}
}

func TestGapsBetweenCompressedBlocksAreReclaimedUnasked(t *testing.T) {
	r := newRig(t, Options{Compress: true})
	v := r.create("v")
	assert.Must(v.WriteCompact(noise(0, 32*mib, 400), 0))
	before := r.Stats().StoredBytes
	for i := int64(0); i < 32*mib; i += 8 {
		discard(t, v, i, 7)
	}
	assert.OK(t, r.ledger.Settle())
	r.runTask("compact")
	assert.True(t, "most is free again", r.Stats().StoredBytes < before/4)
	expect(t, v, 7, noise(7, 1, 400))
}

func TestReadsAloneDoNotKeepTheCompactorBusy(t *testing.T) {
	r, now := newRig(t, Options{}), time.Now()
	data := distinct(0, 8*mib)
	writeShuffled(t, r.create("v"), data)
	r.close()
	assert.OK(t, r.disk.Remove("hints.head")) // which would remember the writes
	r.open()
	for _, want := range []bool{true, false} {
		expect(t, r.volume("v"), 0, data)
		assert.Equal(t, "it has had work", r.compactor.CompactDue(now) != background.WhenWoken, want)
		r.afterAWhile(&now, time.Minute)
	}
}

func TestBatchGivesItsMemoryToTheMetadata(t *testing.T) {
	r := newRig(t, Options{}, func(r *rig) { r.limits.IndexBytes = 32 << 20 })
	v, data := r.create("v"), distinct(0, 12*mib)
	writeShuffled(t, v, data)
	var written int64 // the most memory that it had while writing
	r.disk.SetHook(func(call fakedisk.Call, name string) error {
		if r.meta().Limits.IndexBytes = 8 << 20; call == fakedisk.Write && name == "data" { // as if the index had grown
			written = max(written, r.budget.Taken(r.meta()))
		}
		return nil
	})
	assert.Equal(t, "blocks moved", r.compact("v").Blocks, 12*mib)
	assert.Equal(t, "bytes of the batch", written, compact.SpanBlocks*BlockSize)
}

func TestGatheringEndsWhenItGainsNothing(t *testing.T) {
	const extents = 8
	r := newRig(t, Options{}, onDevice((extents+1)<<20))
	v := r.create("v")
	// Every extent ends half used, so a block has nowhere to go but the other half.
	for i := range int64(extents) {
		write(t, v, i*mib, distinct(int(i)*mib, mib))
		discard(t, v, i*mib, mib/2)
	}
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	r.on(fakedisk.Write, "data", func() error {
		if moved, _ := r.compactor.Totals(); moved > 4*extents*mib {
			stop() // it would go on for ever
		}
		return nil
	})
	assert.OK(t, r.compactor.Gather(r.scheduler.NewJob(ctx, background.Foreground, nil)))
	expect(t, v, mib/2, distinct(mib/2, mib/2))
}

func TestCompactionStopsWhileItLooksForMoreToMove(t *testing.T) {
	r := newRig(t, Options{})
	v := r.create("v")
	writeShuffled(t, v, distinct(0, mib))
	for span := 1; span < 20; span++ {
		write(t, v, int64(span)*compact.SpanBlocks, distinct(mib+span, 1))
	}
	ctx, cancel := context.WithCancel(t.Context())
	spans := 0
	_, err := r.Compact(ctx, "v", func(_, _ int64) { spans++; cancel() })
	assert.Fails(t, err, context.Canceled)
	assert.True(t, fmt.Sprintf("it has stopped at once, after %d spans", spans), spans <= 2)
}

func TestCompactorAsksTheHostForItsSpaceInOnePiece(t *testing.T) {
	r := newRig(t, Options{}, func(r *rig) { r.limits.IndexBytes = 64 << 20 })
	writeShuffled(t, r.create("v"), distinct(0, 24*mib))
	pieces := 0
	r.on(fakedisk.Allocate, "data", func() error { pieces++; return nil })
	r.compact("v")
	assert.True(t, fmt.Sprintf("it has asked %d times", pieces), pieces <= 2)
}
