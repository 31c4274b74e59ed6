package vhostuser

import (
	"context"
	"errors"
	"net"
	"os"
	"time"

	"go.uber.org/zap"
	"golang.org/x/sys/unix"
)

// QEMU 7.2 loses a device for good if its back end hangs up while the device is
// stopped, as it is in a paused VM. vhost_user_async_close removes the socket's
// handlers, and the clean-up that would put them back runs only if vhost_dev's
// vdev is set, which it is from the beginning of a start to the end of a stop.
// The socket then reconnects unnoticed. QEMU takes the new back end for the old
// one, and never sends it the memory that the old one had.
//
// So a back end that leaves in good order keeps its hang-up from such a QEMU
// until the next start. One that dies cannot, and its successor can only explain.
//
// The device of a running VM is stopped too while QEMU connects. There a failed
// write does the same harm as a hang-up, so the handshake must be let finish.

const lostDeviceAdvice = "QEMU 7.2 loses a disk whose daemon dies while the VM is paused or reconnecting; " +
	"no completed write is lost, but QEMU must be restarted; QEMU 10.0 does not have this fault"

var errNoHandshake = errors.New("it started the device without a handshake: " + lostDeviceAdvice)

// silenceTime is how long a new front end may say nothing without a warning.
const silenceTime = 10 * time.Second

func (s *session) warnOfSilence() error {
	s.log.Warn("a front end has connected and says nothing; if its disk hangs: " + lostDeviceAdvice)
	return nil
}

// quirks tell front ends apart, since the protocol names none. Mistaking one
// for QEMU 7.2 delays its reconnection until it next has something to say.
type quirks struct {
	callsFirst   bool // sets call descriptors before features, as QEMU does
	awaitsEnable bool // has SET_VRING_ENABLE acknowledged, as later QEMUs do
}

func (s *session) wouldMissHangUp() bool {
	return s.callsFirst && !s.awaitsEnable && !s.hasKick()
}

// handshakeTime is how long after it connects a front end may hold up Close.
var handshakeTime = time.Second

func (c *connection) awaitHandshake() {
	ctx, cancel := context.WithDeadline(context.Background(), c.began.Add(handshakeTime))
	defer cancel()
	c.channel.awaitStart(ctx, c.ending.Load)
}

// stopAccepting refuses those who dial from now on, and ends the accept loop.
// Closing the listener would also hang up on one that has dialled already.
func (s *Server) stopAccepting() {
	if raw, err := s.listener.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { _ = unix.Shutdown(int(fd), unix.SHUT_RD) })
	}
	_ = s.listener.SetDeadline(time.Unix(0, 0))
	s.accepting.Wait()
}

// takeQueued returns a connection that waits to be accepted, or nil.
func (s *Server) takeQueued() (socket *net.UnixConn) {
	raw, err := s.listener.SyscallConn()
	if err != nil {
		return nil
	}
	_ = raw.Control(func(listener uintptr) {
		fd, _, err := unix.Accept4(int(listener), unix.SOCK_CLOEXEC)
		if err != nil {
			return
		}
		file := os.NewFile(uintptr(fd), "front end")
		defer file.Close()
		conn, _ := net.FileConn(file)
		socket, _ = conn.(*net.UnixConn)
	})
	return socket
}

// SetReserve has Close call open for a front end whose hang-up it defers. The
// file then stays open, beyond this process's life, until that front end gives
// up its connection: a lock on it tells a successor that the device is taken.
// The front end could get at the file, so it must give away nothing.
func (s *Server) SetReserve(open func() (*os.File, error)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.reserve = open
}

// SetKeepsake is the former name of SetReserve.
//
// Deprecated: Use [Server.SetReserve].
func (s *Server) SetKeepsake(open func() (*os.File, error)) { s.SetReserve(open) }

// hangUp ends the connection of a front end that would miss a plain close.
func (s *Server) hangUp(c *connection, a Attachment) {
	open := a.Reserve
	if open == nil {
		open = a.Keepsake
	}
	if open == nil {
		s.mu.Lock()
		open = s.reserve
		s.mu.Unlock()
	}
	var kept []int
	if open != nil {
		if file, err := open(); err != nil {
			s.log.Warn("cannot reserve the device for its VM", zap.Int32("pid", c.pid), zap.Error(err))
		} else if file != nil {
			defer file.Close()
			kept = append(kept, int(file.Fd()))
		}
	}
	if c.deferHangUp(kept) {
		s.log.Info("the VM's device is stopped, so QEMU will reconnect when it next starts it", zap.Int32("pid", c.pid))
	}
}

// deferHangUp makes the peer's next write fail, and lets the socket be closed
// without the peer's seeing that. It reports whether it did.
//
// Our end stays open because it is sent to the peer, in a message that an idle
// QEMU does not read. It goes, with the descriptors in kept, when QEMU closes
// its own end.
func (c *connection) deferHangUp(kept []int) (deferred bool) {
	c.control(func(fd int) {
		if unix.Shutdown(fd, unix.SHUT_RD) != nil {
			return
		}
		// A peer that is in the middle of a start must see the hang-up now.
		if unread, err := unix.IoctlGetInt(fd, unix.SIOCINQ); err != nil || unread > 0 {
			return
		}
		// A whole header that is no reply fails a reader, where less would block it.
		rights := unix.UnixRights(append(kept, fd)...)
		deferred = unix.Sendmsg(fd, new(message).encode(), rights, nil, unix.MSG_DONTWAIT|unix.MSG_NOSIGNAL) == nil
	})
	return deferred
}
