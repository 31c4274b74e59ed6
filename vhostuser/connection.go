package vhostuser

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"sync/atomic"
	"time"

	"go.uber.org/zap"
	"golang.org/x/sys/unix"

	"vhost-dedup/virtio"
)

// replyTimeout is how long a front end may leave its socket full.
const replyTimeout = 2 * time.Second

// A connection is the message side of one front end.
type connection struct {
	socket  *net.UnixConn
	began   time.Time
	pid     int32 // of the peer; 0 if unknown
	channel backendChannel
	ending  atomic.Bool // no more messages will be handled
	asking  atomic.Bool // it waits for the server's owner, or for another connection
	endedAt Point       // set by serve
	hungUp  bool        // the front end ended the connection; set by serve
	// fragile says that the front end would not recover from a hang-up now.
	// It is set by serve.
	fragile bool
	closed  chan struct{}

	eventfds eventfdFilter
}

func newConnection(socket *net.UnixConn) *connection {
	c := &connection{socket: socket, began: time.Now(), closed: make(chan struct{})}
	c.control(func(fd int) {
		if peer, err := unix.GetsockoptUcred(fd, unix.SOL_SOCKET, unix.SO_PEERCRED); err == nil {
			c.pid = peer.Pid
		}
	})
	return c
}

// control calls f with the socket's descriptor, unless the socket is closed.
func (c *connection) control(f func(fd int)) {
	if raw, err := c.socket.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { f(int(fd)) })
	}
}

func (c *connection) close() {
	c.ending.Store(true)
	c.channel.set(nil)
	_ = c.socket.Close()
	close(c.closed)
}

// awaitEnd waits for the connection to close. It gives up after grace, unless
// the peer is gone and only the last requests remain to be drained.
func (c *connection) awaitEnd(grace time.Duration) bool {
	select {
	case <-c.closed:
		return true
	case <-time.After(grace):
	}
	alive := false
	c.control(func(fd int) { alive = !isReady(fd, unix.POLLRDHUP) })
	if alive && !c.ending.Load() {
		return false
	}
	<-c.closed
	return true
}

// serve runs the connection to its end, and closes the device.
func (c *connection) serve(ctx context.Context, device virtio.Device, notify func(Event) error, log *zap.Logger) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	context.AfterFunc(ctx, func() { _ = c.socket.SetReadDeadline(time.Unix(0, 0)) })

	var dropped atomic.Pointer[error]
	l, err := newLoop(device, func(cause error) {
		dropped.CompareAndSwap(nil, &cause)
		cancel()
	})
	if err != nil {
		device.Close()
		return err
	}
	s := newSession(l, &c.channel, notify, log.With(zap.Int32("pid", c.pid)))
	l.start()
	err = c.serveMessages(s)
	c.ending.Store(true)
	c.control(func(fd int) { c.hungUp = isReady(fd, unix.POLLRDHUP) })
	l.stop(func() {
		c.fragile = s.wouldMissHangUp()
		c.endedAt = s.close()
	})

	if cause := dropped.Load(); cause != nil {
		return *cause
	}
	if ctx.Err() != nil || isHangUp(err) {
		return nil
	}
	return err
}

func isHangUp(err error) bool {
	return errors.Is(err, io.EOF) || errors.Is(err, unix.ECONNRESET) || errors.Is(err, unix.EPIPE)
}

// serveMessages handles messages until one fails.
func (c *connection) serveMessages(s *session) error {
	for {
		m, err := readMessage(c.socket)
		if err != nil {
			return err
		}
		var answer *message
		if err = c.eventfds.check(m); err == nil {
			s.loop.do(func() { answer, err = s.handle(m) })
		}
		m.closeFiles()
		if answer != nil {
			if sendErr := c.send(answer); err == nil {
				err = sendErr
			}
		}
		if err != nil {
			return err
		}
	}
}

func (c *connection) send(m *message) error {
	defer m.closeFiles()
	// A deadline on a socket with room would blame the peer for our own delays.
	var deadline time.Time
	c.control(func(fd int) {
		if !isReady(fd, unix.POLLOUT) {
			deadline = time.Now().Add(replyTimeout)
		}
	})
	if err := c.socket.SetWriteDeadline(deadline); err != nil {
		return err
	}
	err := m.write(c.socket)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return fmt.Errorf("it has not read its replies for %v", replyTimeout)
	}
	return err
}

// isReady reports whether fd has one of the poll events, or an error, now.
func isReady(fd int, events int16) bool {
	for {
		n, err := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: events}}, 0)
		if !errors.Is(err, unix.EINTR) {
			return n > 0
		}
	}
}
