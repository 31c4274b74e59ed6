package nbd

import (
	"encoding/binary"
	"errors"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// sendBytes is asked for as the socket's buffer, of which Linux may grant less.
const sendBytes = 1 << 20

// A Conn is one client's connection. Its methods are safe for concurrent use, also after its end.
type Conn struct {
	pid     int
	began   time.Time
	greeter *net.UnixConn // for the handshake
	stopped atomic.Bool

	// A stream has the socket under another number, since Go's poller would be woken
	// for each request. Its thread uses both without mu, and alone closes them.
	mu           sync.Mutex
	socket, wake int
	closed       bool
}

func newConn(greeter *net.UnixConn) (*Conn, error) {
	c := &Conn{greeter: greeter, began: time.Now()}
	raw, err := greeter.SyscallConn()
	if err != nil {
		return nil, err
	}
	if c.wake, err = unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK); err != nil {
		return nil, os.NewSyscallError("eventfd", err)
	}
	gone := raw.Control(func(fd uintptr) { c.socket, err = unix.FcntlInt(fd, unix.F_DUPFD_CLOEXEC, 0) })
	if err := errors.Join(gone, os.NewSyscallError("fcntl", err)); err != nil {
		return nil, errors.Join(err, unix.Close(c.wake))
	}
	if peer, err := unix.GetsockoptUcred(c.socket, unix.SOL_SOCKET, unix.SO_PEERCRED); err == nil {
		c.pid = int(peer.Pid)
	}
	_ = unix.SetsockoptInt(c.socket, unix.SOL_SOCKET, unix.SO_SNDBUF, sendBytes) // it only adds speed
	return c, nil
}

// PID is that of the process which has connected, or 0 if that cannot be seen.
func (c *Conn) PID() int { return c.pid }

// HungUp reports whether the connection has ended, or is about to since the client has closed it.
func (c *Conn) HungUp() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	for fds := []unix.PollFd{{Fd: int32(c.socket)}}; !c.closed; {
		if _, err := unix.Poll(fds, 0); !errors.Is(err, unix.EINTR) {
			return fds[0].Revents&unix.POLLHUP != 0
		}
	}
	return true
}

// Wake has the backend polled soon.
func (c *Conn) Wake() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.closed {
		_, _ = unix.Write(c.wake, binary.NativeEndian.AppendUint64(nil, 1)) // a full one wakes too
	}
}

// Stop begins to end the connection. The client is told nothing, so that one which
// reconnects sends its requests again, and does not fail them.
func (c *Conn) Stop() {
	c.stopped.Store(true)
	_ = c.greeter.Close()
	c.Wake()
}

func (c *Conn) close() {
	_ = c.greeter.Close()
	c.mu.Lock()
	defer c.mu.Unlock()
	c.closed = true
	_, _ = unix.Close(c.socket), unix.Close(c.wake)
}

// A timedConn gives each read and write of a handshake its own deadline.
type timedConn struct {
	net.Conn
	timeout time.Duration
}

func (c timedConn) Read(p []byte) (int, error) {
	_ = c.SetDeadline(time.Now().Add(c.timeout)) // if it is closed, the read says so
	return c.Conn.Read(p)
}

func (c timedConn) Write(p []byte) (int, error) {
	_ = c.SetDeadline(time.Now().Add(c.timeout))
	return c.Conn.Write(p)
}
