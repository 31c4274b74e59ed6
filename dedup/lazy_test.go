package dedup

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"

	"vhost-dedup/dedup/internal/ioqueue"

	"vhost-dedup/dedup/internal/pager"
	"vhost-dedup/internal/testkit/assert"
)

func TestLazyVolumeDoesAllThatOthersDo(t *testing.T) {
	remote := newFakeRemote(distinct(0, 1100), MaxVolumeSize)
	r := newRig(t, Options{Remotes: remote, Compress: true})
	v, want := remote.pull(t, r.Pool, "a"), slices.Clone(remote.content)
	write(t, v, 600, distinct(5000, 1))
	copy(want[600*BlockSize:], distinct(5000, 1))
	discard(t, v, 700, 2)
	clear(want[700*BlockSize:][:2*BlockSize])
	expectChanges(t, push(t, v, "pushed"), 600, 1, 700, -2)
	start, end, err := v.NextData(701 * BlockSize)
	assert.True(t, "what is absent counts as data", err == nil && start == 702*BlockSize && end > start)
	assert.Must(r.Compact(t.Context(), "", nil))
	assert.Equal(t, "fetched so far", remote.bytesFetched(), 0)

	assert.Must(v.WriteAt([]byte("patch"), 10))
	copy(want[10:], "patch")
	clone := assert.Must(r.Clone("a", "clone"))
	assert.OK(t, errors.Join(clone.Resize(1000*BlockSize+512), clone.Resize(1<<30)))
	cut := slices.Clone(want)
	clear(cut[1000*BlockSize+512:])
	r.powerCut()
	v, clone = r.volume("a"), r.volume("clone")
	expect(t, v, 300, want[300*BlockSize:][:BlockSize])
	assert.Equal(t, "remote reads", v.Counters().BlocksReadRemote, 1)
	expect(t, clone, 0, cut)
	assert.Equal(t, "needs", v.Info().Lazy.Ref, "remote")
	assert.True(t, "a scrub finds nothing", assert.Must(r.Scrub(t.Context(), ScrubOptions{})).Clean())

	fillAll(t, r.Pool)
	assert.Equal(t, "fetched in all", remote.bytesFetched(), len(remote.content))
	assert.True(t, "the remote is released", v.Info().Lazy == LazyInfo{} && remote.pinned() == 0)
	assert.Equal(t, "mapped", v.Info().MappedBlocks, 1098)
	_, _, err = v.NextData(1100 * BlockSize)
	assert.Fails(t, err, io.EOF)
	expect(t, v, 0, want)
	expect(t, clone, 0, cut)
	expectChanges(t, push(t, v, "again"), 0, 1)
	audit(t, r.Pool)
	assert.OK(t, errors.Join(r.DeleteVolume("a"), r.DeleteVolume("clone")))
	assert.Equal(t, "left", [2]int64{int64(r.entries()), r.Stats().PhysicalBlocks}, [2]int64{})
}

func TestTenPullsFetchWhatOneDoes(t *testing.T) {
	content := distinct(0, 700)[:699*BlockSize+512]
	remote := newFakeRemote(content, int64(len(content)))
	remote.down = true
	r := newRig(t, Options{Remotes: remote}, inBackground)
	var queues []*Queue
	var reads []*pending
	for i := range 10 {
		q := assert.Must(remote.pull(t, r.Pool, fmt.Sprint("v", i)).NewQueue(nil))
		queues, reads = append(queues, q), append(reads, submit(q, Request{Op: OpRead}, make([]byte, len(content))))
		q.Poll()
	}
	remote.set(func() { remote.down = false })
	for i, q := range queues {
		ioqueue.Drain(q)
		assert.OK(t, errors.Join(q.Close(), reads[i].err, r.volume(fmt.Sprint("v", i)).Fill(t.Context(), nil)))
		assert.True(t, "content", bytes.Equal(reads[i].data, content))
	}
	assert.Eventually(t, "the pin is released", func() bool { return remote.pinned() == 0 })
	expect(t, remote.pull(t, r.Pool, "late"), 0, content)
	assert.Equal(t, "fetched", remote.bytesFetched(), len(content))
	r.close()
}

func TestOutageHoldsUpOnlyTheReadsThatNeedTheRemote(t *testing.T) {
	remote := newFakeRemote(distinct(0, 600), 1<<30)
	remote.down = true
	r := newRig(t, Options{Remotes: remote}, inBackground)
	v := remote.pull(t, r.Pool, "a")
	q := assert.Must(v.NewQueue(nil))
	read := submit(q, Request{Op: OpRead}, make([]byte, len(remote.content))) // more than the pool has buffers
	local := submit(q, Request{Op: OpWrite, Offset: 1 << 29, Durable: true}, distinct(1000, 1))
	assert.Eventually(t, "the write ends", func() bool { q.Poll(); return local.done && r.logged("does not answer") > 0 })
	stats := r.Stats()
	assert.True(t, "the read waits", local.err == nil && !read.done && stats.RemoteWaiting > 0 && stats.RemoteOutages > 0 && v.Info().Lazy.Trouble != "")

	q.Interrupt()
	ioqueue.Drain(q)
	assert.Fails(t, read.err, ErrInterrupted)
	assert.Equal(t, "waiting", r.Stats().RemoteWaiting, 0)
	read = submit(q, Request{Op: OpRead}, read.data)
	assert.Eventually(t, "it waits again", func() bool { q.Poll(); return r.Stats().RemoteWaiting > 0 })
	remote.set(func() { remote.down = false })
	ioqueue.Drain(q)
	assert.True(t, "the read ends", read.err == nil && bytes.Equal(read.data, remote.content))
	assert.OK(t, q.Close())
	r.close()
}

func TestRemoteThatHangsStopsNoClose(t *testing.T) {
	remote := newFakeRemote(distinct(0, 10), 1<<30)
	remote.hanging = true
	r := newRig(t, Options{Remotes: remote}, inBackground)
	v, errs := remote.pull(t, r.Pool, "a"), make(chan error)
	ctx, cancel := context.WithCancel(t.Context())
	go func() { errs <- v.ReadBlocks(ctx, make([]byte, BlockSize), 0, nil) }()
	go func() { errs <- readError(v, 0) }()
	q := assert.Must(v.NewQueue(nil))
	read := submit(q, Request{Op: OpRead}, make([]byte, BlockSize))
	assert.Eventually(t, "all wait", func() bool { q.Poll(); return r.Stats().RemoteWaiting == 3 })
	cancel()
	assert.Fails(t, <-errs, context.Canceled)
	r.BeginShutdown()
	assert.Fails(t, <-errs, ErrInterrupted)
	assert.Equal(t, "a guest's read goes on waiting", r.Stats().RemoteWaiting, 1)
	assert.OK(t, q.Close())
	assert.Fails(t, read.err, ErrInterrupted)
	r.close()

	remote.set(func() { remote.hanging = false })
	r.open()
	assert.Eventually(t, "the fill resumes", func() bool { return remote.pinned() == 0 })
	expect(t, r.volume("a"), 0, remote.content)
	r.close()
}

func TestDamagedRemoteFailsOnlyItsReadsAndIsTriedAgain(t *testing.T) {
	remote := newFakeRemote(distinct(0, 600), 1<<30)
	remote.damaged = 300 * BlockSize
	r := newRig(t, Options{Remotes: remote}, inBackground)
	v := remote.pull(t, r.Pool, "a")
	assert.Fails(t, v.Fill(t.Context(), nil), ErrDamaged)
	assert.Fails(t, readError(v, 300), ErrDamaged)
	expect(t, v, 0, distinct(0, 300))
	expect(t, v, 301, distinct(301, 299))
	assert.Fails(t, readError(v, 300), ErrDamaged)
	remote.set(func() { remote.damaged = 0 })
	expect(t, v, 0, remote.content)
	assert.Eventually(t, "the fill ends", func() bool { return v.Fill(t.Context(), nil) == nil })
	r.close()
}

// A full pool serves reads from the fetch's memory, which has only one waiter's part.
func TestNeighboursOfDamageAreReadTogetherFromAFullPool(t *testing.T) {
	remote := newFakeRemote(distinct(0, 256), 1<<30)
	remote.damaged = 100 * BlockSize
	r := newRig(t, Options{Remotes: remote, MaxData: 50 * BlockSize})
	q := assert.Must(remote.pull(t, r.Pool, "a").NewQueue(nil))
	r.manual().random = rand.New(rand.NewPCG(1, 1)) // so that they wait together
	before, after := make([]byte, 100*BlockSize), make([]byte, 155*BlockSize)
	first := submit(q, Request{Op: OpRead}, before)
	damaged := submit(q, Request{Op: OpRead, Offset: 100 * BlockSize}, make([]byte, BlockSize))
	last := submit(q, Request{Op: OpRead, Offset: 101 * BlockSize}, after)
	ioqueue.Drain(q)
	assert.OK(t, errors.Join(first.err, last.err, q.Close()))
	r.filler.Wait()
	assert.Fails(t, damaged.err, ErrDamaged)
	assert.True(t, "both have their content", bytes.Equal(before, distinct(0, 100)) && bytes.Equal(after, distinct(101, 155)))
	assert.Equal(t, "fetches that hold memory", r.filler.Stats().Running, 0)
}

func TestFullPoolStillReadsALazyVolume(t *testing.T) {
	remote := newFakeRemote(distinct(0, 300), 1<<30)
	r := newRig(t, Options{Remotes: remote, MaxData: 100 * BlockSize})
	v := remote.pull(t, r.Pool, "a")
	expect(t, v, 0, remote.content)
	_, err := v.WriteAt([]byte("part"), 0)
	assert.Fails(t, err, ErrNoSpace)
	assert.Fails(t, r.fillOldest(), ErrDataLimit)
	assert.Equal(t, "fetches that hold memory", r.filler.Stats().Running, 0)
}

func TestFillLeavesTheReserveAlone(t *testing.T) {
	remote := newFakeRemote(distinct(0, 256), 1<<30)
	r := newRig(t, Options{Remotes: remote, MaxData: 16 << 20})
	assert.Must(r.create("ballast").WriteCompact(distinct(1000, 3700), 0))
	expect(t, remote.pull(t, r.Pool, "a"), 0, remote.content)
	assert.Equal(t, "physical blocks", r.Stats().PhysicalBlocks, 3700)
}

func TestPinOfAnAbandonedPullIsReleasedAfterACrash(t *testing.T) {
	remote := newFakeRemote(distinct(0, 10), 1<<30)
	r := newRig(t, Options{Remotes: remote})
	v := assert.Must(r.StagePull(t.Context(), Pull{Ref: "remote", Size: remote.size}))
	expect(t, v, 0, remote.content)
	assert.OK(t, v.Abandon())
	assert.Equal(t, "physical blocks", r.Stats().PhysicalBlocks, 0)
	r.powerCut()

	// The release of the old pin must not undo the new one.
	remote.pull(t, r.Pool, "a")
	assert.OK(t, r.fillOldest())
	assert.Equal(t, "pins", remote.pinned(), 1)
	assert.OK(t, r.DeleteVolume("a"))
	r.powerCut()
	fillAll(t, r.Pool)
	assert.Equal(t, "left", [2]int{r.entries(), remote.pinned()}, [2]int{})
}

func TestPullReplacesTheContentOfAnAttachedVolume(t *testing.T) {
	const serial = "vd-00000000000000ab"
	remote := newFakeRemote(distinct(0, 10), 1<<30)
	r := newRig(t, Options{Remotes: remote})
	v := assert.Must(r.StagePull(t.Context(), Pull{Ref: "old", Size: 1 << 30, Name: "a", Serial: serial}))
	assert.OK(t, v.Publish())
	for serial, want := range map[string]error{serial: ErrExists, "vd-ab": ErrInvalid} {
		_, err := r.StagePull(t.Context(), Pull{Ref: "old", Size: 1 << 30, Serial: serial})
		assert.Fails(t, err, want)
	}
	write(t, v, 0, distinct(100, 1))
	q := assert.Must(v.NewQueue(nil))
	staged := assert.Must(r.StagePull(t.Context(), Pull{Ref: "new", Size: 1 << 30}))
	assert.OK(t, errors.Join(assert.Must(v.Rollback(staged)).Abandon(), staged.Abandon()))
	read := submit(q, Request{Op: OpRead}, make([]byte, len(remote.content)))
	ioqueue.Drain(q)
	assert.True(t, "content", errors.Join(q.Close(), read.err) == nil && bytes.Equal(read.data, remote.content))
	info := v.Info()
	assert.Equal(t, "identity", [4]string{info.Name, info.Serial, info.Base, info.Lazy.Ref}, [4]string{"a", serial, "new", "new"})
}

func TestDamageInABackingIsNamedAndAPullRestoresIt(t *testing.T) {
	remote := newFakeRemote(distinct(0, 10), 10*BlockSize)
	r := newRig(t, Options{Remotes: remote})
	v := remote.pull(t, r.Pool, "a")
	expect(t, v, 0, remote.content)
	write(t, v, 0, distinct(100, 1))
	leaf := r.node(v.backing(), 0, 0, 0)
	assert.OK(t, r.ledger.Checkpoint())
	r.losePage(pager.Maps, leaf)
	r.close()
	lost := []DamagedRange{{Volume: "a", Offset: BlockSize, Length: 9 * BlockSize}}
	assert.True(t, "check names it", slices.Equal(r.check(CheckOptions{Repair: true}).Damaged, lost))
	r.open()
	assert.True(t, "scrub names it", slices.Equal(assert.Must(r.Scrub(t.Context(), ScrubOptions{})).Damaged, lost))
	assert.Fails(t, readError(r.volume("a"), 1), ErrDamaged)
	expect(t, remote.pull(t, r.Pool, "b"), 0, remote.content)
}

func TestVolumesChangeWhileTheirBackingsFill(t *testing.T) {
	content := distinct(0, 600)
	remote := newFakeRemote(content, 1<<30)
	r := newRig(t, Options{Remotes: remote}, inBackground)
	use := func(name, ref string) error {
		v, err := r.StagePull(t.Context(), Pull{Ref: ref, Size: remote.size, Name: name})
		if err != nil {
			return err
		}
		errPublish := v.Publish()
		frozen, got := assert.Must(r.StageSnapshot(name)), make([]byte, 40*BlockSize)
		_, errWrite := v.WriteAt([]byte("part"), 510*BlockSize)
		errBack := assert.Must(v.Rollback(frozen)).Abandon()
		if _, err = v.ReadAt(got, 490*BlockSize); err == nil && !bytes.HasPrefix(content[490*BlockSize:], got) {
			err = errors.New("wrong content")
		}
		if name == "v0" {
			err = errors.Join(err, v.Fill(t.Context(), nil))
		}
		return errors.Join(err, errPublish, errWrite, errBack, v.SetBase(frozen, ref), r.DeleteVolume(name))
	}
	var users sync.WaitGroup
	errs := make([]error, 4)
	for i := range errs {
		users.Go(func() {
			for round := 0; round < 6 && errs[i] == nil; round++ {
				errs[i] = use(fmt.Sprint("v", i), fmt.Sprint("version ", round))
			}
		})
	}
	users.Wait()
	assert.OK(t, errors.Join(errs...))
	assert.Eventually(t, "nothing is left", func() bool { return r.entries() == 0 && remote.pinned() == 0 })
	r.close()
	report := r.check(CheckOptions{})
	assert.True(t, "the pool is sound and empty", report.Clean() && report.Blocks == 0)
}
