package e2e

import (
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"vhost-dedup/internal/control"
	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/frontend"
	"vhost-dedup/internal/testkit/pattern"
	"vhost-dedup/internal/testkit/testbed"
	"vhost-dedup/internal/testkit/workload"
)

const blockSize = workload.BlockSize

// Guests, liars and watchers each want a thread, and the kernel to share the
// processors between them. The number of parallel tests is not affected.
func TestMain(m *testing.M) {
	runtime.GOMAXPROCS(runtime.NumCPU() + 8)
	m.Run()
}

// rig is a running daemon whose helpers fail the test on any error.
type rig struct {
	*testing.T
	daemon *testbed.Daemon
}

// borrowingAlone is for tests in which a block that no guest holds must come from the disk.
var borrowingAlone = []string{"--host-cache", "0"}

func newRig(t *testing.T, serveFlags ...string) rig {
	t.Helper()
	t.Parallel()
	daemon, err := testbed.ForTest(t).StartDaemon(t.Context(), serveFlags...)
	r := rig{t, daemon}
	r.must(err)
	return r
}

func (r rig) must(err error) {
	r.Helper()
	assert.OK(r, err)
}

func (r rig) cli(args ...string) {
	r.Helper()
	r.output(args...)
}

func (r rig) output(args ...string) string {
	r.Helper()
	out, err := r.daemon.Run(r.Context(), args...)
	r.must(err)
	return out
}

func (r rig) client() control.Client { return control.NewClient(r.daemon.RunPath("control")) }

func (r rig) stats() control.Stats {
	r.Helper()
	stats, err := r.client().Stats(r.Context())
	r.must(err)
	return stats
}

// eventually polls holds until it is true.
func (r rig) eventually(what string, holds func() bool) {
	r.Helper()
	if !assert.Soon(holds) {
		r.Fatalf("gave up waiting until %s; the daemon says %+v", what, r.stats())
	}
}

func (r rig) awaitGuests(n int64) {
	r.Helper()
	r.eventually("the other guests are gone", func() bool { return r.stats().Guests == n })
}

// attach connects a new guest to a volume with that content.
func (r rig) attach(name string, content []pattern.ID, o frontend.Options) *workload.Volume {
	r.Helper()
	v, err := workload.Connect(r.daemon.Socket(name), slices.Clone(content), o)
	r.must(err)
	r.Cleanup(v.Close)
	return v
}

// create makes an empty volume and connects a new guest to it.
func (r rig) create(name string, blocks int, o frontend.Options) *workload.Volume {
	r.Helper()
	_, err := r.daemon.CreateVolume(r.Context(), name, int64(blocks)*blockSize)
	r.must(err)
	return r.attach(name, make([]pattern.ID, blocks), o)
}

// checkPool stops the daemon, and has `check` verify all that it left.
func (r rig) checkPool() {
	r.Helper()
	r.must(r.daemon.Stop())
	r.cli("check", "--data")
}

// background calls f again and again, until stop is called or the test ends.
// A long-running f returns once stopping reports true.
func (r rig) background(f func(stopping func() bool) error) (stop func()) {
	var stopping atomic.Bool
	var running sync.WaitGroup
	running.Go(func() {
		for !stopping.Load() {
			if err := f(stopping.Load); err != nil {
				r.Error(err)
				return
			}
		}
	})
	stop = func() {
		stopping.Store(true)
		running.Wait()
	}
	r.Cleanup(stop)
	return stop
}

func count(n int) func(int) bool { return func(issued int) bool { return issued >= n } }
