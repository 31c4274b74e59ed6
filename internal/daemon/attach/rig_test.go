package attach

import (
	"context"
	"os"
	"testing"
	"time"

	"go.uber.org/zap"
	"golang.org/x/sys/unix"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/daemon/attach/handover"
	"vhost-dedup/internal/daemon/attach/ownership"
	"vhost-dedup/internal/layout"
	"vhost-dedup/internal/store"
	"vhost-dedup/internal/testkit/assert"
)

// A rig is one host with the volume "disk". Its clients speak no protocol: they call
// this package as any transport would.
type rig struct {
	*testing.T
	*Volume
	place layout.Layout
	pool  *dedup.Pool
	store *fakeStore
}

func newRig(t *testing.T) *rig {
	r := &rig{T: t, place: layout.Layout{Pool: t.TempDir()}, store: &fakeStore{}}
	r.pool = assert.Must(dedup.Open(r.place.Pool, dedup.Options{Create: true, Memory: dedup.MinMemory}))
	t.Cleanup(func() { r.Close(); assert.OK(t, r.pool.Close()) })
	assert.OK(t, os.Mkdir(r.place.Run(), 0o700))
	assert.Must(r.pool.CreateVolume("disk", 1<<20))
	r.restart()
	return r
}

// restart keeps only what is on disk. No client may be connected.
func (r *rig) restart() {
	if r.Volume != nil {
		r.Close()
	}
	host := assert.Must(NewHost(r.Context(), Options{Pool: r.pool, Layout: r.place, Log: zap.NewNop()}))
	r.Volume = host.Open(assert.Must(r.pool.Volume("disk")), r.store)
}

// The peers have the pids of processes that outlive a test.
var (
	plain   = Peer{}
	vm      = Peer{PID: os.Getpid(), VM: true}
	otherVM = Peer{PID: os.Getppid(), VM: true}
)

// at is a point of a guest that has used the volume.
func at(n byte) Position { return Position{At: handover.Point{Digest: [16]byte{n}, Used: true}} }

type client struct {
	*Client
	left bool
}

func (r *rig) admit(peer Peer) *client {
	r.Helper()
	admitted, err := r.Admit(peer, nil)
	assert.OK(r, err)
	c := &client{Client: admitted}
	r.Cleanup(func() { c.leave(true) })
	return c
}

func (r *rig) start(peer Peer, p Position) *client {
	r.Helper()
	c := r.admit(peer)
	assert.OK(r, c.Start(p))
	return c
}

func (r *rig) expectRefused(peer Peer, why error) {
	r.Helper()
	admitted, err := r.Admit(peer, nil)
	if err == nil {
		c := &client{Client: admitted}
		defer c.leave(true)
		err = c.Start(at(99))
	}
	assert.Fails(r, err, why)
}

func (c *client) leave(hungUp bool) {
	if !c.left {
		c.left = true
		c.Queue().Close()
		c.Leave(Position{}, hungUp)
	}
}

// A block is the payload of a request for the volume's first.
type block struct {
	data [dedup.BlockSize]byte
	done bool
	err  error
}

func (b *block) CopyIn(p []byte, off int64) error  { copy(p, b.data[off:]); return nil }
func (b *block) CopyOut(p []byte, off int64) error { copy(b.data[off:], p); return nil }
func (b *block) Holds(int64, dedup.Fingerprint)    {}
func (b *block) Done(err error)                    { b.done, b.err = true, err }

func (c *client) submit(op dedup.Op, first byte) *block {
	b := &block{data: [dedup.BlockSize]byte{first}}
	r := &Request{Op: op, Length: dedup.BlockSize, Payload: b}
	if op == dedup.OpFlush {
		r.Length = 0
	}
	c.Queue().Submit(r)
	return b
}

// await is an event loop. It would hang if a descriptor failed to wake it.
func (c *client) await(b *block) error {
	for q := c.Queue(); !b.done; {
		if !q.Poll() {
			var fds []unix.PollFd
			for _, fd := range q.WaitFDs() {
				fds = append(fds, unix.PollFd{Fd: int32(fd), Events: unix.POLLIN})
			}
			_, _ = unix.Poll(fds, -1) // after a signal it looks again
		}
	}
	return b.err
}

func (c *client) do(op dedup.Op, first byte) error { return c.await(c.submit(op, first)) }

func (c *client) read() byte {
	b := c.submit(dedup.OpRead, 0)
	return assert.Must(b, c.await(b)).data[0]
}

// A fakeStore has one chain of ownership records, and takes pushes without their content.
type fakeStore struct {
	ownership.StoreLink // for the calls that no test makes
	chain               []store.Ownership
}

func (s *fakeStore) latest() store.Ownership {
	if len(s.chain) == 0 {
		return store.Ownership{}
	}
	return s.chain[len(s.chain)-1]
}

func (s *fakeStore) ScanOwnership(context.Context, string, uint32) (store.Ownership, error) {
	return s.latest(), nil
}

func (s *fakeStore) LatestOwnership(context.Context, string, uint32) (store.Ownership, error) {
	return s.latest(), nil
}

func (s *fakeStore) AddOwnership(_ context.Context, _ string, d store.Ownership) error {
	if int(d.Number) <= len(s.chain) {
		return store.ErrTaken
	}
	s.chain = append(s.chain, d)
	return nil
}

func (s *fakeStore) Push(_ context.Context, name string, _ ownership.PushOptions) (store.Ref, time.Time, error) {
	return store.Ref{Name: name, Number: uint32(len(s.chain)), ID: store.NewID()}, time.Now(), nil
}

func (s *fakeStore) Filled() bool { return true }

// seize is another host's take-over by force.
func (s *fakeStore) seize() {
	d := s.latest()
	d.Number++
	d.Owner, d.Since, d.Seized = store.Host{ID: store.NewID(), Name: "other"}, d.Number, true
	s.chain = append(s.chain, d)
}
