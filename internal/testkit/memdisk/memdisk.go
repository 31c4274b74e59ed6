// Package memdisk serves a disk in memory over vhost-user, for tests of the
// transport. A test can hold requests back and make them fail.
package memdisk

import (
	"errors"
	"net"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"
	"golang.org/x/sys/unix"

	"vhost-dedup/internal/testkit/frontend"
	"vhost-dedup/vhostuser"
	"vhost-dedup/virtio"
	"vhost-dedup/virtio/blk"
)

// A Record describes a request that reached the backend.
type Record struct {
	Op             blk.Op
	Offset, Length int64
	Durable        bool
}

// An Action is what becomes of a request.
type Action int

// The actions.
const (
	Serve Action = iota
	Hold
	Fail
)

// A Server is a running back end. It ends with its test.
type Server struct {
	// Hurried is set once a device has told its backend to hurry.
	Hurried atomic.Bool
	// Forks counts the forked backends that are open. A test that holds requests must have none.
	Forks atomic.Int32

	*vhostuser.Server
	Disk   *blk.Disk
	Socket string
	Logs   *observer.ObservedLogs

	tb   testing.TB
	wake int // an eventfd

	mu        sync.Mutex
	data      []byte
	submitted []Record
	policy    func(Record) Action
	polls     int
	arrived   *sync.Cond
}

// Start serves a zeroed disk.
func Start(tb testing.TB, o blk.Options) *Server {
	tb.Helper()
	// A test's own directory can be too long for a socket's path.
	dir, err := os.MkdirTemp("", "memdisk")
	if err != nil {
		tb.Fatal(err)
	}
	core, logs := observer.New(zap.InfoLevel)
	o.Log = zap.New(core)
	s := &Server{Disk: blk.NewDisk(o), Socket: filepath.Join(dir, "socket"), Logs: logs, tb: tb, data: make([]byte, o.Size)}
	s.arrived = sync.NewCond(&s.mu)
	if s.wake, err = unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK); err != nil {
		tb.Fatal(err)
	}
	listener, err := net.ListenUnix("unix", &net.UnixAddr{Name: s.Socket, Net: "unix"})
	if err != nil {
		tb.Fatal(err)
	}
	s.Server = vhostuser.NewServer(listener, o.Log, func() (virtio.Device, error) { return s.NewDevice(), nil })
	tb.Cleanup(func() {
		s.SetPolicy(nil)
		if err := errors.Join(s.Close(), unix.Close(s.wake), os.RemoveAll(dir)); err != nil {
			tb.Error(err)
		}
	})
	return s
}

// NewDevice returns the device for one connection.
func (s *Server) NewDevice() virtio.Device { return s.Disk.NewDevice(&backend{server: s}) }

// Connect attaches a front end that ends with the test.
func (s *Server) Connect(o frontend.Options) *frontend.Disk {
	s.tb.Helper()
	d, err := frontend.Connect(s.Socket, o)
	if err != nil {
		s.tb.Fatal(err)
	}
	s.tb.Cleanup(d.Close)
	return d
}

// SetPolicy has f decide on each request, held ones included. Nil serves them all.
func (s *Server) SetPolicy(f func(Record) Action) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.policy = f
	_, _ = unix.Write(s.wake, frontend.Pack(uint64(1)))
}

// Submitted waits for n requests to have arrived, and returns all that have.
func (s *Server) Submitted(n int) []Record {
	s.mu.Lock()
	defer s.mu.Unlock()
	for len(s.submitted) < n {
		s.arrived.Wait()
	}
	return slices.Clone(s.submitted)
}

// Polls returns how often the backend has been polled.
func (s *Server) Polls() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.polls
}

// Bytes returns a copy of the disk.
func (s *Server) Bytes() []byte {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.data)
}

type backend struct {
	server *Server
	queued []*blk.Request
	forked bool
}

func record(r *blk.Request) Record { return Record{r.Op, r.Offset, r.Length, r.Durable} }

func (b *backend) SetMemory(*virtio.Memory) {}
func (b *backend) WaitFDs() []int           { return []int{b.server.wake} }

func (b *backend) Hurry() { b.server.Hurried.Store(true) }

func (b *backend) Park() bool {
	_, err := unix.Read(b.server.wake, make([]byte, 8))
	return err != nil
}

func (b *backend) Fork() (blk.Backend, error) {
	b.server.Forks.Add(1)
	return &backend{server: b.server, forked: true}, nil
}

func (b *backend) Close() {
	if b.forked {
		b.server.Forks.Add(-1)
	}
	if len(b.queued) > 0 {
		b.server.tb.Errorf("the device closed with %d requests outstanding", len(b.queued))
	}
}

func (b *backend) Submit(r *blk.Request) {
	s := b.server
	s.mu.Lock()
	defer s.mu.Unlock()
	b.queued = append(b.queued, r)
	s.submitted = append(s.submitted, record(r))
	s.arrived.Broadcast()
}

// Poll completes the newest request first, as nothing promises any order.
func (b *backend) Poll() bool {
	s := b.server
	s.mu.Lock()
	defer s.mu.Unlock()
	s.polls++
	before := len(b.queued)
	for i, r := range slices.Backward(b.queued) {
		action := Serve
		if s.policy != nil {
			action = s.policy(record(r))
		}
		switch action {
		case Hold:
			continue
		case Fail:
			r.Complete(unix.EIO)
		case Serve:
			r.Complete(s.serveLocked(r))
		}
		b.queued = slices.Delete(b.queued, i, i+1)
	}
	return len(b.queued) < before
}

func (s *Server) serveLocked(r *blk.Request) error {
	p := s.data[r.Offset:][:r.Length]
	switch r.Op {
	case blk.OpRead:
		return r.CopyOut(p, 0)
	case blk.OpWrite:
		return r.CopyIn(p, 0)
	default:
		clear(p)
		return nil
	}
}
