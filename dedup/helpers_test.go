package dedup

import (
	"bytes"
	"context"
	"errors"
	"math/rand/v2"
	"testing"

	"go.uber.org/goleak"
	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"vhost-dedup/dedup/internal/testkit/fakedisk"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func ok(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func fails(t testing.TB, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got error %v, want %v", err, want)
	}
}

func equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s = %v, want %v", what, got, want)
	}
}

// distinct returns n blocks; block i depends on first+i alone and is unlike any other.
func distinct(first, n int) []byte {
	data := make([]byte, n*BlockSize)
	for i := range n {
		for off := 0; off < BlockSize; off += sectorSize {
			le.PutUint64(data[i*BlockSize+off:], rand.NewPCG(uint64(first+i), uint64(off)).Uint64()|1)
		}
	}
	return data
}

func write(t testing.TB, v *Volume, block int64, data []byte) {
	t.Helper()
	_, err := v.WriteAt(data, block*BlockSize)
	ok(t, err)
}

func expect(t testing.TB, v *Volume, block int64, want []byte) {
	t.Helper()
	got := make([]byte, len(want))
	_, err := v.ReadAt(got, block*BlockSize)
	ok(t, err)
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
	ok(t, v.do(Request{Op: OpDiscard, Offset: block * BlockSize, Length: n * BlockSize}, nil))
}

// audit fails unless every count and summary agrees with the maps.
func audit(t testing.TB, p *Pool) {
	t.Helper()
	p.mu.Lock()
	defer p.mu.Unlock()
	c := &checker{Pool: p, ctx: context.Background()}
	budget := p.pager.budget
	p.pager.budget = max(budget, p.pager.pinned()) // the audit must not start a checkpoint
	defer func() { p.pager.budget = budget }()
	ok(t, c.audit())
	if len(c.report.Problems) > 0 {
		t.Fatalf("metadata is inconsistent: %q", c.report.Problems)
	}
}

// rig is a pool on a fake disk, with no background work.
type rig struct {
	*Pool
	t       *testing.T
	disk    *fakedisk.Disk
	options Options
	limits  limits
	logs    *observer.ObservedLogs
}

func smallLimits() limits {
	return limits{
		journalSize: 256 << 10, checkpointWork: 1 << 20, syncBlocks: 1 << 20,
		pages: 256, chunks: 4, indexBytes: 16 << 20, manual: true,
	}
}

func newRig(t *testing.T, o Options) *rig {
	t.Helper()
	core, logs := observer.New(zap.InfoLevel)
	o.Create, o.Log = true, zap.New(core)
	r := &rig{t: t, disk: fakedisk.New(1), options: o, limits: smallLimits(), logs: logs}
	r.open()
	t.Cleanup(r.kill)
	return r
}

func (r *rig) open() {
	r.t.Helper()
	var err error
	r.Pool, err = openPool(r.disk, r.options, r.limits)
	ok(r.t, err)
}

// kill ends the pool as the death of its process would.
func (r *rig) kill() {
	r.disk.Restart(false)
	if r.Pool != nil {
		_ = r.release()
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
	ok(r.t, r.Close())
	r.Pool = nil
}

func (r *rig) create(name string) *Volume { return must(r.CreateVolume(name, 1<<30)) }
func (r *rig) volume(name string) *Volume { return must(r.Volume(name)) }

func (r *rig) blockOf(v *Volume, l lbn) pbn {
	return pbn(must(r.maps.lookup(v.state.Root, l)))
}

// check runs Check on the pool, which must be closed or killed.
func (r *rig) check(o CheckOptions) CheckReport {
	r.t.Helper()
	p, from, err := loadPool(r.disk, Options{}, r.limits)
	ok(r.t, err)
	report, err := p.check(r.t.Context(), from, o)
	ok(r.t, errors.Join(err, p.release()))
	return report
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
