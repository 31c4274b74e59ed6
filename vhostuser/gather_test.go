package vhostuser_test

import (
	"errors"
	"net"
	"path/filepath"
	"sync/atomic"
	"testing"

	"golang.org/x/sync/errgroup"

	"vhost-dedup/cache"
	"vhost-dedup/dedup"
	"vhost-dedup/internal/daemon/datapath"
	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/frontend"
	"vhost-dedup/internal/testkit/pattern"
	"vhost-dedup/internal/testkit/workload"
	"vhost-dedup/vhostuser"
	"vhost-dedup/virtio"
	"vhost-dedup/virtio/blk"
)

// watchedSession counts the requests that its forks get.
type watchedSession struct {
	*datapath.Session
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

// A fork's read may wait for one that the first loop has sent to the disk. This
// test hangs if that loop stands still meanwhile.
func TestGatheringWhileLoopsShareDiskReads(t *testing.T) {
	const blocks, size = 16, 16 * workload.BlockSize
	vhostuser.SetSpreading(t, 0, 0)
	dir := t.TempDir()
	pool := assert.Must(dedup.Open(filepath.Join(dir, "pool"), dedup.Options{Create: true}))
	path := datapath.New(assert.Must(pool.CreateVolume("v", size)), cache.New(cache.Hints, pool.Fingerprint)) // so every read misses
	socket, disk := filepath.Join(dir, "s"), blk.NewDisk(blk.Options{Size: size})
	var forked atomic.Int64
	server := vhostuser.NewServer(assert.Must(net.ListenUnix("unix", &net.UnixAddr{Name: socket})), nil, func() (virtio.Device, error) {
		session, err := path.Open()
		return disk.NewDevice(watchedSession{session, &forked}), err
	})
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
