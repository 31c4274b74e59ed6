package vhostuser_test

import (
	"errors"
	"net"
	"path/filepath"
	"sync/atomic"
	"testing"

	"go.uber.org/zap"
	"golang.org/x/sync/errgroup"

	"vhost-dedup/cache"
	"vhost-dedup/dedup"
	"vhost-dedup/internal/daemon/attach"
	"vhost-dedup/internal/daemon/vhostblk"
	"vhost-dedup/internal/layout"
	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/frontend"
	"vhost-dedup/internal/testkit/pattern"
	"vhost-dedup/internal/testkit/workload"
	"vhost-dedup/vhostuser"
	"vhost-dedup/virtio/blk"
)

// watchedSession counts the requests that its forks get.
type watchedSession struct {
	*vhostblk.Session
	forked *atomic.Int64
}

type watchedFork struct {
	blk.Backend
	requests *atomic.Int64
}

func (s watchedSession) Fork() (blk.Backend, error) {
	fork, err := s.Session.Fork()
	return watchedFork{fork, s.forked}, err
}

func (f watchedFork) Submit(r *blk.Request) {
	f.requests.Add(1)
	f.Backend.Submit(r)
}

// createPool makes one with the volume "v".
func createPool(dir string, blocks int64) *dedup.Pool {
	pool := assert.Must(dedup.Open(filepath.Join(dir, "pool"), dedup.Options{Create: true}))
	assert.Must(pool.CreateVolume("v", blocks*workload.BlockSize))
	return pool
}

// serveSpread deals out the rings of that volume as soon as several are busy, and
// counts the requests of its forks.
func serveSpread(t *testing.T, socket string, pool *dedup.Pool, mode cache.Mode) (*vhostuser.Server, *atomic.Int64) {
	t.Helper()
	vhostuser.SetSpreading(t, 0, 0)
	volume, forked := assert.Must(pool.Volume("v")), new(atomic.Int64)
	host := assert.Must(attach.NewHost(t.Context(), attach.Options{Pool: pool, Layout: layout.Layout{Pool: t.TempDir()}, Log: zap.NewNop()}))
	attached := host.Open(volume, nil)
	lender, disk := vhostblk.NewLender(cache.New(mode, pool.Fingerprint), volume.Info()), blk.NewDisk(blk.Options{Size: volume.Info().Size})
	return vhostuser.NewSharedServer(assert.Must(net.ListenUnix("unix", &net.UnixAddr{Name: socket})), nil, func(pid int) (vhostuser.Attachment, error) {
		session, err := vhostblk.NewSession(attached, lender, pid)
		return vhostuser.Attachment{Device: disk.NewDevice(watchedSession{session, forked}), Notify: session.Notify}, err
	}), forked
}

// A fork's read may wait for one that the first loop has sent to the disk. This
// test hangs if that loop stands still meanwhile.
func TestGatheringWhileLoopsShareDiskReads(t *testing.T) {
	const blocks = 16
	dir := t.TempDir()
	pool, socket := createPool(dir, blocks), filepath.Join(dir, "s")
	server, forked := serveSpread(t, socket, pool, cache.Hints) // so every read misses
	v := assert.Must(workload.Connect(socket, make([]pattern.ID, blocks), frontend.Options{Queues: 2}))
	assert.OK(t, v.Fill(nil))

	var done atomic.Bool
	var readers errgroup.Group
	for i := range v.Queues {
		v.Buffer(i)
		readers.Go(func() error {
			_, err := v.Run(workload.Job{Random: true, Queue: i, Depth: 8, Until: func(int) bool { return done.Load() }})
			return err
		})
	}
	for range 10 {
		before := forked.Load()
		assert.Eventually(t, "a fork is reading", func() bool { return forked.Load() > before+50 })
		assert.Must(v.Size()) // any message gathers the rings
	}
	done.Store(true)
	assert.OK(t, readers.Wait())
	v.Close()
	assert.OK(t, errors.Join(server.Close(), pool.Close()))
}
