package dedup

import (
	"bytes"
	"cmp"
	"errors"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"vhost-dedup/dedup/internal/background"
	"vhost-dedup/dedup/internal/ledger"

	"vhost-dedup/dedup/internal/files"
	"vhost-dedup/dedup/internal/journal"
	"vhost-dedup/dedup/internal/maps"
	"vhost-dedup/dedup/internal/testkit/fakedisk"
	"vhost-dedup/internal/testkit/assert"
)

// pollUntil runs an event loop. It would hang if Poll waited for the disk.
func pollUntil(q *Queue, done func() bool) {
	for !done() {
		if !q.Poll() {
			time.Sleep(100 * time.Microsecond)
		}
	}
}

func readBlock(q *Queue, block int64) *pending {
	return submit(q, Request{Op: OpRead, Offset: block * BlockSize}, make([]byte, BlockSize))
}

// Whatever a write is waiting for, its own loop goes on reading, and so do others
// that follow its reads.
func TestWaitingWritesHoldUpNoRead(t *testing.T) {
	for name, c := range map[string]struct {
		call   fakedisk.Call
		file   string
		limits func(*limits)
		unique bool // the writes need blocks
	}{
		"dirty pages":    {fakedisk.Write, "maps", func(l *limits) { l.Pages = 64 }, false},
		"full journal":   {fakedisk.Sync, "maps", func(l *limits) { l.journalSize, l.Pages = journal.MinSize, 4096 }, false},
		"references":     {fakedisk.Sync, "maps", func(l *limits) { l.CheckpointWork, l.Pages = 100, 4096 }, false},
		"unsynced data":  {fakedisk.Sync, "data", func(l *limits) { l.SyncBlocks, l.Pages = 16, 4096 }, true},
		"data to grow":   {fakedisk.Allocate, "data", func(*limits) {}, true},
		"tables to grow": {fakedisk.Allocate, "maps", func(l *limits) { l.Pages = 4096 }, false},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, Options{}, inBackground, func(r *rig) { c.limits(&r.limits); r.limits.queues.Chunks = 64 })
			a := assert.Must(r.CreateVolume("a", 1<<40))
			write(t, a, 0, distinct(0, 1))
			qa, qb := assert.Must(a.NewQueue(emptyCache{})), assert.Must(assert.Must(r.Snapshot("a", "b")).NewQueue(emptyCache{}))
			_, open := r.gate(c.call, c.file)
			var writes []*pending
			for i := range 1500 {
				data := distinct(0, 1)
				if c.unique {
					data = distinct(i, 1)
				}
				writes = append(writes, submit(qa, Request{Op: OpWrite, Offset: int64(i+1) * maps.Ways * BlockSize}, data))
			}
			for range 50 {
				own, other := readBlock(qa, 0), readBlock(qb, 0)
				pollUntil(qa, func() bool { qb.Poll(); return own.done && other.done })
				assert.True(t, "the reads are right", bytes.Equal(own.data, distinct(0, 1)) && bytes.Equal(other.data, own.data))
			}
			assert.True(t, "writes are waiting", outstanding(qa) > 0)
			open()
			assert.OK(t, errors.Join(qa.Close(), qb.Close()))
			for _, w := range writes {
				assert.OK(t, w.err)
			}
			r.close()
		})
	}
}

func TestReadWaitsOnlyForItsOwnPage(t *testing.T) {
	r := newRig(t, Options{}, inBackground, func(r *rig) { r.limits.Pages = 15 }) // too few to read ahead
	v := r.create("v")
	write(t, v, 0, distinct(0, 1))
	write(t, v, 1000, distinct(1, 1))
	r.close()
	r.open()
	v = r.volume("v")
	expect(t, v, 0, distinct(0, 1))
	reached, open := r.gate(fakedisk.Read, "maps")
	q := assert.Must(v.NewQueue(nil))
	cold := readBlock(q, 1000)
	q.Poll()
	<-reached
	warm, written := readBlock(q, 0), submit(q, Request{Op: OpWrite}, distinct(0, 1))
	pollUntil(q, func() bool { return warm.done && written.done })
	open()
	assert.OK(t, cmp.Or(q.Close(), cold.err, warm.err, written.err))
	r.close()
}

func TestStuckJournalHoldsUpNoOtherLoop(t *testing.T) {
	r := newRig(t, Options{}, inBackground)
	a, b := r.create("a"), r.create("b")
	write(t, b, 0, distinct(0, 1))
	assert.OK(t, r.ledger.Settle())
	reached, open := r.gate(fakedisk.Write, files.JournalName)
	var stuck sync.WaitGroup
	stuck.Go(func() { write(t, a, 0, distinct(0, 1)) })
	<-reached
	q := assert.Must(b.NewQueue(nil))
	written, read := submit(q, Request{Op: OpWrite, Offset: BlockSize}, distinct(0, 1)), readBlock(q, 0)
	pollUntil(q, func() bool { return read.done })
	assert.True(t, "the write waits for the journal", !written.done)
	open()
	stuck.Wait()
	assert.OK(t, cmp.Or(q.Close(), written.err, read.err))
	r.close()
}

func TestWritesWaitForAFullJournal(t *testing.T) {
	r := newRig(t, Options{}, func(r *rig) { r.limits.journalSize = journal.MinSize })
	v := r.create("v")
	for i := range int64(3000) {
		write(t, v, i%10, distinct(int(i%7), 1))
	}
	r.kill()
	r.open()
	expect(t, r.volume("v"), 9, distinct(2999%7, 1))
}

func TestUnsyncedDataIsBounded(t *testing.T) {
	const limit = 16
	r := newRig(t, Options{}, func(r *rig) { r.limits.SyncBlocks = limit })
	syncs := 0
	r.on(fakedisk.Sync, "data", func() error { syncs++; return nil })
	write(t, r.create("v"), 0, distinct(0, 1000))
	assert.True(t, "the writer has waited for syncs", syncs >= 1000/(4*limit+1))
}

func TestSyncsGoOnWhileSpaceIsGivenBack(t *testing.T) {
	t.Parallel()
	r := newRig(t, Options{}, inBackground)
	v := r.create("v")
	write(t, v, 0, distinct(0, 1000))
	reached, open := r.gate(fakedisk.Release, "data")
	discard(t, v, 1, 999)
	<-reached
	write(t, v, 1, distinct(0, 1))
	assert.Eventually(t, "the background has done it", func() bool {
		return ledger.Get(r.ledger, (*ledger.Tx).Settled)
	})
	open()
	r.close()
}

func TestExpeditedJobsDoNotRest(t *testing.T) {
	for _, expedite := range []func(*Pool, *Queue){
		nil, func(_ *Pool, q *Queue) { q.Expedite() }, func(p *Pool, _ *Queue) { p.BeginShutdown() },
		func(_ *Pool, q *Queue) { q.Hurry() }, func(p *Pool, _ *Queue) { p.Hurry() }, // their released names
	} {
		synctest.Test(t, func(t *testing.T) {
			// No other task may want the journal while the hook sleeps, or the clock would stand still.
			r := newRig(t, Options{}, inBackground, func(r *rig) { r.limits.journalSize = 4 << 20 })
			v := r.create("v")
			write(t, v, 0, bytes.Repeat(distinct(0, 1), 2000))
			// Each step takes a burst, beside a busy neighbour.
			r.on(fakedisk.Write, files.JournalName, func() error {
				r.scheduler.NoteGuestPass()
				time.Sleep(background.Burst)
				return nil
			})
			q, began := assert.Must(v.NewQueue(nil)), time.Now()
			trim := submit(q, Request{Op: OpDiscard, Length: 1 << 30}, nil)
			if expedite != nil {
				expedite(r.Pool, q)
			}
			pollUntil(q, func() bool { return trim.done })
			assert.Equal(t, "it rested", time.Since(began) > 16*background.MinRest, expedite == nil)
			r.disk.SetHook(nil)
			assert.OK(t, cmp.Or(trim.err, q.Close()))
			r.close()
		})
	}
}

func TestDeletionAndShrinkDuringAShutdownAreFinishedByTheNextOpen(t *testing.T) {
	r := newRig(t, Options{})
	write(t, r.create("deleted"), 0, distinct(0, 500))
	write(t, r.create("shrunk"), 0, distinct(500, 500))
	r.BeginShutdown()
	assert.OK(t, cmp.Or(r.DeleteVolume("deleted"), r.volume("shrunk").Resize(10*BlockSize)))
	assert.Equal(t, "volumes and blocks", [...]int64{int64(len(r.Volumes())), r.Stats().PhysicalBlocks}, [...]int64{1, 1000})
	r.close()
	r.open()
	assert.Equal(t, "physical blocks", r.Stats().PhysicalBlocks, 10)
}
