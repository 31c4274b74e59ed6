package daemon

import (
	"fmt"
	"io"
	"math"
	"os"
	"runtime"
	"slices"
	"testing"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
	"golang.org/x/sys/unix"

	"vhost-dedup/cache"
	"vhost-dedup/dedup"
	"vhost-dedup/internal/base/descriptors"
	"vhost-dedup/internal/control"
	"vhost-dedup/internal/daemon/backup"
	"vhost-dedup/internal/daemon/vhostblk"
	"vhost-dedup/internal/layout"
	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/frontend"
)

// manySnapshots is a pool whose volumes all have a base, as after a push.
type manySnapshots struct {
	testing.TB
	dir    string
	pool   *dedup.Pool
	stores *backup.Stores
	names  []string
}

func newManySnapshots(t testing.TB, n int) *manySnapshots {
	dir, err := os.MkdirTemp("", "vd") // a test's own is too long for sockets
	assert.OK(t, err)
	t.Cleanup(func() { os.RemoveAll(dir) })
	s := &manySnapshots{TB: t, dir: dir}
	s.pool, s.stores, err = openWithStores(dedup.Options{Create: true, Memory: dedup.MinMemory}, backup.Options{Dir: dir})
	assert.OK(t, err)
	t.Cleanup(func() { assert.OK(t, s.pool.Close()); s.stores.Close() })
	source := assert.Must(s.pool.CreateVolume("source", 1<<30))
	assert.OK(t, source.SetBase(assert.Must(s.pool.StageSnapshot("source")), "store/source@1/id"))
	var copies []dedup.Copy
	for i := range n {
		s.names = append(s.names, fmt.Sprint("s", i))
		copies = append(copies, dedup.Copy{Source: "source", Name: s.names[i], ReadOnly: true})
	}
	for some := range slices.Chunk(copies, dedup.MaxCopies) {
		assert.Must(s.pool.Copy(some...))
	}
	return s
}

// serve returns a daemon's manager, which the caller must close.
func (s *manySnapshots) serve() *manager {
	place := layout.Layout{Pool: s.dir}
	assert.Must(place.MakeRunDir(layout.Group{}))
	log := zap.New(zapcore.NewCore(zapcore.NewJSONEncoder(zap.NewProductionEncoderConfig()), zapcore.AddSync(io.Discard), zap.InfoLevel))
	m := newManager(s.pool, s.stores, cache.New(cache.Auto, s.pool.Fingerprint), place, &serving{sockets: vhostblk.NewSockets(layout.Group{}, log), log: log})
	assert.OK(s, m.adoptVolumes())
	return m
}

func memoryStats() (m runtime.MemStats) {
	runtime.ReadMemStats(&m)
	return m
}

func liveBytes() int64 {
	runtime.GC()
	runtime.GC() // the first leaves what pools hold
	m := memoryStats()
	return int64(m.HeapAlloc + m.StackInuse)
}

func TestIdleVolumeTakesLittleMemory(t *testing.T) {
	const volumes, mostBytes = 500, entryBytes
	s := newManySnapshots(t, volumes)
	before, goroutines := liveBytes(), runtime.NumGoroutine()
	m := s.serve()
	defer m.close()
	assert.Equal(t, "volumes in the statistics", len(m.stats().Volumes), volumes+1)
	if each := (liveBytes() - before) / volumes; each > mostBytes {
		t.Errorf("an idle volume takes %d bytes, want at most %d", each, mostBytes)
	}
	if more := runtime.NumGoroutine() - goroutines; more > volumes/10 {
		t.Errorf("%d idle volumes have %d goroutines", volumes, more)
	}
	before = liveBytes()
	for _, name := range s.names {
		assert.Must(m.find(name))
	}
	if each := (liveBytes() - before) / volumes; each > openBytes {
		t.Errorf("an open volume takes %d bytes more, and is charged %d", each, openBytes)
	}
	assert.Equal(t, "MiB that are charged", len(m.memory.charges), volumes*(entryBytes+openBytes)/chargeBytes)
}

func TestCostOfOneVolumeDoesNotGrowWithTheOthers(t *testing.T) {
	// The least of several tries leaves out the pool's background work.
	allocated := func(volumes int) uint64 {
		s := newManySnapshots(t, volumes)
		m := s.serve()
		defer m.close()
		least := uint64(math.MaxUint64)
		for _, name := range s.names[:10] {
			before := memoryStats().TotalAlloc
			assert.OK(t, m.Delete(t.Context(), name, false))
			assert.Must(m.Create(t.Context(), control.Spec{Name: name, Source: "source", Snapshot: true}))
			least = min(least, memoryStats().TotalAlloc-before)
		}
		return least
	}
	if few, many := allocated(10), allocated(500); many > few*3/2 {
		t.Errorf("deleting and making a snapshot allocates %d bytes among 10 volumes, and %d among 500", few, many)
	}
}

// BenchmarkManyVolumes reports the processor time for each volume, which should not
// depend on their number.
func BenchmarkManyVolumes(b *testing.B) {
	for _, volumes := range []int{400, 4000} {
		b.Run(fmt.Sprint(volumes), func(b *testing.B) {
			measure := func(what string, do func()) {
				var before, after unix.Rusage
				assert.OK(b, unix.Getrusage(unix.RUSAGE_SELF, &before))
				do()
				assert.OK(b, unix.Getrusage(unix.RUSAGE_SELF, &after))
				spent := after.Utime.Nano() + after.Stime.Nano() - before.Utime.Nano() - before.Stime.Nano()
				b.ReportMetric(float64(spent)/1e3/float64(volumes), what+"-µs/volume")
			}
			for b.Loop() {
				var s *manySnapshots
				var m *manager
				measure("create", func() { s = newManySnapshots(b, volumes) })
				measure("start", func() { m = s.serve() })
				measure("list", func() { assert.Must(control.Local(m).Volumes(b.Context())) })
				measure("delete", func() {
					for _, name := range s.names {
						assert.OK(b, m.Delete(b.Context(), name, false))
					}
				})
				assert.OK(b, m.close())
			}
		})
	}
}

func TestCrowdedPool(t *testing.T) {
	const volumes = control.MaxBrief + 200
	s := newManySnapshots(t, volumes-1)
	m := s.serve()
	defer m.close()
	assert.True(t, "the writable volume listens at once", layout.Listening(m.layout.Volume("source")))
	left := int64(max(volumes-descriptors.Current().Sockets(), 0))
	for deadline := time.Now().Add(time.Minute); m.poolStats().VolumesUnserved > left; time.Sleep(10 * time.Millisecond) {
		assert.True(t, "the snapshots get their sockets", time.Now().Before(deadline))
	}

	client := control.Local(m)
	assert.Equal(t, "volumes listed", len(assert.Must(client.Volumes(t.Context()))), volumes)
	assert.Equal(t, "volumes in the statistics", len(assert.Must(client.Stats(t.Context())).Volumes), volumes)
	disk := assert.Must(frontend.Connect(m.layout.Volume("s1"), frontend.Options{}))
	defer disk.Close()
	assert.Must(disk.ReadAt(make([]byte, dedup.BlockSize), 0))
	brief := m.stats()
	assert.True(t, "the metrics have only the one in use", brief.VolumeCount == volumes && len(brief.Volumes) == 1 && brief.Volumes[0].Name == "s1")
	assert.True(t, "the others have stayed idle", len(slices.Collect(m.volumes.opened())) <= 2) // the probe has dialled one
}
