package layout

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"syscall"

	"golang.org/x/sys/unix"

	"vhost-dedup/internal/base/fault"
)

// maxSocketPath is the room in a sockaddr_un, less the terminating NUL.
const maxSocketPath = len(unix.RawSockaddrUnix{}.Path) - 1

// CheckSocketPath reports whether path is short enough for a Unix socket.
func CheckSocketPath(path string) error {
	if len(path) > maxSocketPath {
		return fault.Invalid.Errorf("socket path %q is too long (%d bytes, and Linux allows %d); start \"vhost-dedup serve\" with a shorter --run-dir, or use a shorter name",
			path, len(path), maxSocketPath)
	}
	return nil
}

// Probe returns nil if a process has a stream socket bound at path. It asks with
// a datagram socket, which the kernel refuses in one way for a live socket and
// in another for a stale one, so the listener notices nothing.
func Probe(path string) error {
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	if err := unix.Connect(fd, &unix.SockaddrUnix{Name: path}); !errors.Is(err, unix.EPROTOTYPE) {
		return cmp.Or[error](err, unix.EPROTOTYPE) // it is a datagram socket
	}
	return nil
}

// Listening reports whether Probe succeeds.
func Listening(path string) bool { return Probe(path) == nil }

// RemoveStale removes the socket that a dead process left at path. It refuses
// to remove a live socket or any other kind of file.
func RemoveStale(path string) error {
	info, err := os.Lstat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil:
		return err
	case info.Mode().Type() != fs.ModeSocket:
		return fault.Conflict.Errorf("%q is in the way of a socket; move it, or choose another directory for the sockets", path)
	case Listening(path):
		return fault.Conflict.Errorf("another process is listening on %q; stop it, or choose another directory for the sockets", path)
	}
	return os.Remove(path)
}

// Listen makes a socket at path that only its owner and group can use. Closing
// the listener removes it.
func Listen(path string, group Group) (*net.UnixListener, error) {
	if err := CheckSocketPath(path); err != nil {
		return nil, err
	}
	if err := RemoveStale(path); err != nil {
		return nil, err
	}
	// Linux gives the file the mode that the socket has when it is bound, so it
	// is never open to others, whatever the umask.
	config := net.ListenConfig{Control: func(_, _ string, conn syscall.RawConn) error {
		var chmodErr error
		err := conn.Control(func(fd uintptr) { chmodErr = unix.Fchmod(int(fd), 0o600) })
		return errors.Join(err, chmodErr)
	}}
	listener, err := config.Listen(context.Background(), "unix", path)
	if errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT) {
		return nil, fault.NoSpace.Errorf("%w; make room there, or give the daemon a --run-dir on another filesystem", err)
	} else if err != nil {
		return nil, err
	}
	if err := group.grant(path, 0o660); err != nil {
		_ = listener.Close()
		return nil, err
	}
	unixListener, ok := listener.(*net.UnixListener)
	if !ok {
		panic(fmt.Sprintf("layout: listening on a Unix socket gave a %T", listener))
	}
	return unixListener, nil
}
