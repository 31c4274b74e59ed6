package dedup

import (
	"bytes"
	"context"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"vhost-dedup/dedup/internal/ioqueue"

	"go.uber.org/goleak"
	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/catalog"
	"vhost-dedup/dedup/internal/check"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/ledger"
	"vhost-dedup/dedup/internal/maps"
	"vhost-dedup/dedup/internal/pager"
	"vhost-dedup/dedup/internal/testkit/fakedisk"
	"vhost-dedup/internal/testkit/assert"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// distinct returns n blocks; block i depends on first+i alone and is unlike any other.
func distinct(first, n int) []byte {
	data := make([]byte, n*BlockSize)
	for i := range n {
		for off := 0; off < BlockSize; off += catalog.SectorSize {
			core.LE.PutUint64(data[i*BlockSize+off:], rand.NewPCG(uint64(first+i), uint64(off)).Uint64()|1)
		}
	}
	return data
}

func write(t testing.TB, v *Volume, block int64, data []byte) {
	t.Helper()
	_, err := v.WriteAt(data, block*BlockSize)
	assert.OK(t, err)
}

func expect(t testing.TB, v *Volume, block int64, want []byte) {
	t.Helper()
	got := make([]byte, len(want))
	_, err := v.ReadAt(got, block*BlockSize)
	assert.OK(t, err)
	for off := 0; off < len(want); off += BlockSize {
		if end := min(off+BlockSize, len(want)); !bytes.Equal(got[off:end], want[off:end]) {
			t.Fatalf("block %d of %s has the wrong content", block+int64(off/BlockSize), v.Info().Name)
		}
	}
}

func readError(v *Volume, block int64) error {
	_, err := v.ReadAt(make([]byte, BlockSize), block*BlockSize)
	return err
}

func discard(t testing.TB, v *Volume, block, n int64) {
	t.Helper()
	assert.OK(t, v.do(Request{Op: OpDiscard, Offset: block * BlockSize, Length: n * BlockSize}, nil))
}

// rig is a pool on a fake disk, with no background work.
type rig struct {
	*Pool
	t       *testing.T
	disk    *fakedisk.Disk
	options Options
	limits  limits
	logs    *observer.ObservedLogs
	failure atomic.Pointer[error] // the last that was logged
}

// newRig opens a new pool, after each of setUp has had its say.
func newRig(t *testing.T, o Options, setUp ...func(*rig)) *rig {
	t.Helper()
	sink, logs := observer.New(zap.InfoLevel)
	o.Create, o.Log = true, zap.New(sink)
	r := &rig{t: t, disk: fakedisk.New(1), options: o, limits: smallLimits(), logs: logs}
	r.options.Advice = func(err error) string { r.failure.Store(&err); return "" }
	for _, change := range setUp {
		change(r)
	}
	r.open()
	t.Cleanup(r.kill)
	return r
}

// syncingSlowly makes a rig take its disk for one that seeks to sync.
func syncingSlowly(r *rig) { r.limits.SlowSync = 0 }

// onDevice gives a rig a data file of a fixed size.
func onDevice(bytes int64) func(*rig) {
	return func(r *rig) { assert.OK(r.t, assert.Must(r.disk.Open("data", true)).Allocate(0, bytes)) }
}

func (r *rig) open() {
	r.t.Helper()
	var err error
	r.Pool, err = openPool(r.disk, r.options, r.limits)
	assert.OK(r.t, err)
}

// kill ends the pool as the death of its process would.
func (r *rig) kill() {
	r.disk.Restart(false)
	if r.Pool != nil {
		r.abandon()
		r.Pool = nil
	}
}

func (r *rig) powerCut() {
	r.kill()
	r.disk.Restart(true)
	r.open()
}

func (r *rig) close() {
	r.t.Helper()
	assert.OK(r.t, r.Close())
	r.Pool = nil
}

func (r *rig) create(name string) *Volume { return assert.Must(r.CreateVolume(name, 1<<30)) }
func (r *rig) volume(name string) *Volume { return assert.Must(r.Volume(name)) }

func (r *rig) stored(v *Volume, l core.LBN) (b blocks.Block) {
	r.t.Helper()
	assert.OK(r.t, r.ledger.Do(func(*ledger.Tx) (err error) { b, err = r.meta().Resolve(v.state(), l); return err }))
	return b
}

func (r *rig) blockOf(v *Volume, l core.LBN) core.PBN { return r.stored(v, l).Location.PBN() }

// node returns the map node that a path of words leads to from a volume's root.
func (r *rig) node(v *Volume, path ...uint64) uint64 {
	r.t.Helper()
	node := v.state().Root.Node
	for _, i := range path {
		assert.OK(r.t, r.ledger.Do(func(*ledger.Tx) error {
			p, err := r.meta().Pager.Get(pager.Maps, uint64(node))
			if err == nil {
				node = maps.Child(p.Page, i).Node
			}
			return err
		}))
	}
	return uint64(node)
}

func (r *rig) giveBackAll() { r.ledger.GiveBack(true, func() bool { return true }) }

// check runs Check on the pool, which must be closed or killed.
func (r *rig) check(o CheckOptions) CheckReport {
	r.t.Helper()
	report, err := checkPool(r.t.Context(), r.disk, o, r.limits)
	assert.OK(r.t, err)
	return report
}

// on calls hook for each call of one kind to one file.
func (r *rig) on(call fakedisk.Call, name string, hook func() error) {
	r.disk.SetHook(func(c fakedisk.Call, n string) error {
		if c == call && n == name {
			return hook()
		}
		return nil
	})
}

func (r *rig) failOnce(call fakedisk.Call, name string) {
	r.on(call, name, func() error { r.disk.SetHook(nil); return syscall.EIO })
}

// gate makes those calls wait until open is called. The first closes reached.
func (r *rig) gate(call fakedisk.Call, name string) (reached <-chan struct{}, open func()) {
	arrived, opened := make(chan struct{}), make(chan struct{})
	arrive := sync.OnceFunc(func() { close(arrived) })
	open = sync.OnceFunc(func() { close(opened) })
	r.t.Cleanup(open)
	r.on(call, name, func() error { arrive(); <-opened; return nil })
	return arrived, open
}

func (r *rig) logged(message string) int { return r.logs.FilterMessageSnippet(message).Len() }

// pending is a request on a Queue.
type pending struct {
	slicePayload
	request Request
	done    bool
}

func (p *pending) Done(err error) {
	if p.done {
		panic("request completed twice")
	}
	p.done, p.err = true, err
}

func submit(q *Queue, r Request, data []byte) *pending {
	p := &pending{slicePayload: slicePayload{data: data}, request: r}
	if p.request.Payload = p; data != nil {
		p.request.Length = int64(len(data))
	}
	q.Submit(&p.request)
	return p
}

// noise is like distinct, but each block begins with this many random bytes, and
// so compresses to little more.
func noise(first, n, random int) []byte {
	data := distinct(first, n)
	for i := range n {
		var seed [32]byte
		copy(seed[:], data[i*BlockSize:])
		_, _ = rand.NewChaCha8(seed).Read(data[i*BlockSize:][:random])
	}
	return data
}

// writeShuffled writes one block at a time, in random order.
func writeShuffled(t testing.TB, v *Volume, data []byte) {
	t.Helper()
	q := assert.Must(v.NewQueue(nil))
	var writes []*pending
	for _, i := range rand.New(rand.NewPCG(1, 2)).Perm(len(data) / BlockSize) {
		writes = append(writes, submit(q, Request{Op: OpWrite, Offset: int64(i) * BlockSize}, data[i*BlockSize:][:BlockSize]))
	}
	assert.OK(t, q.Close())
	for _, w := range writes {
		assert.OK(t, w.err)
	}
}

// diskReads returns the requests that it takes to verify a volume.
func diskReads(t testing.TB, v *Volume, want []byte) int64 {
	t.Helper()
	before := v.Counters().DiskReads
	expect(t, v, 0, want)
	return v.Counters().DiskReads - before
}

// meta is for a test that is the pool's only user.
func (p *Pool) meta() *ledger.Tx { return p.ledger.Alone() }

func (v *Volume) state() *catalog.Volume { return v.inner.State(v.pool.meta()) }

func (v *Volume) do(r Request, data []byte) error {
	return v.pool.engine.Do(v.inner, ioqueue.Call{Op: r.Op, Offset: r.Offset, Length: r.Length, Data: data})
}

// audit fails unless every count and summary agrees with the maps.
func audit(t testing.TB, p *Pool) {
	t.Helper()
	p.ledger.Exclusive(func(tx *ledger.Tx) {
		tx.Pager.Alone = true
		defer func() { tx.Pager.Alone = false }()
		badSpare := func(text string) bool {
			return strings.HasSuffix(text, "without loss") && !strings.Contains(text, "disagrees")
		}
		if problems := slices.DeleteFunc(assert.Must(check.Audit(context.Background(), p.toCheck())), badSpare); len(problems) > 0 {
			t.Fatalf("metadata is inconsistent: %q", problems)
		}
	})
}

func smallLimits() limits {
	return limits{
		Limits: ledger.Limits{Pages: 256, IndexBytes: 16 << 20, EagerIndexPages: 1 << 20, CheckpointWork: 1 << 20, SyncBlocks: 1 << 20, SlowSync: time.Hour},
		queues: ioqueue.Limits{Chunks: 4}, journalSize: 256 << 10, fetches: 4, executor: new(manual),
	}
}

// abandon frees a pool whose disk has crashed.
func (p *Pool) abandon() { _ = p.release() }

func (r *rig) compressFromNow() {
	r.close()
	r.options.Compress = true
	r.open()
}

func outstanding(q *Queue) int { requests, _ := ioqueue.Backlog(q); return requests }
func transfers(q *Queue) int   { _, transfers := ioqueue.Backlog(q); return transfers }

type slicePayload struct {
	data []byte
	err  error
}

func (s *slicePayload) CopyIn(p []byte, off int64) error  { copy(p, s.data[off:]); return nil }
func (s *slicePayload) CopyOut(p []byte, off int64) error { copy(s.data[off:], p); return nil }
func (s *slicePayload) Holds(int64, Fingerprint)          {}
func (s *slicePayload) Done(err error)                    { s.err = err }
