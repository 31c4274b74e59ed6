package vhostblk

import (
	"errors"
	"net"
	"os"
	"sync"

	"golang.org/x/sys/unix"
)

// A dialWatcher waits on any number of listeners with one goroutine, which close
// stops. Most volumes are never dialled, and a server for each would cost more
// memory than all else that they have.
type dialWatcher struct {
	epoll   *os.File
	running sync.WaitGroup

	mu      sync.Mutex
	watched map[int32]func() // by the listener's descriptor
}

func newDialWatcher() (*dialWatcher, error) {
	fd, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, os.NewSyscallError("epoll_create1", err)
	}
	if err := unix.SetNonblock(fd, true); err != nil { // so that Go's poller waits for it
		return nil, errors.Join(os.NewSyscallError("fcntl", err), unix.Close(fd))
	}
	w := &dialWatcher{epoll: os.NewFile(uintptr(fd), "listeners"), watched: map[int32]func(){}}
	raw, err := w.epoll.SyscallConn()
	if err != nil {
		return nil, errors.Join(err, w.epoll.Close())
	}
	w.running.Go(func() { _ = raw.Read(w.dispatch) }) // it ends only with close
	return w, nil
}

func (w *dialWatcher) dispatch(epoll uintptr) (done bool) {
	var events [16]unix.EpollEvent
	for {
		n, err := unix.EpollWait(int(epoll), events[:], 0)
		if n <= 0 && !errors.Is(err, unix.EINTR) {
			return false
		}
		for _, event := range events[:max(n, 0)] {
			w.mu.Lock()
			dialled := w.watched[event.Fd]
			w.mu.Unlock()
			if dialled != nil {
				dialled()
			}
		}
	}
}

// watch calls dialled once a connection waits on l, and in rare cases earlier. It
// accepts nothing. The caller must call forget before it closes l.
func (w *dialWatcher) watch(l *net.UnixListener, dialled func()) (forget func(), err error) {
	listener, listenerErr := l.SyscallConn()
	epoll, epollErr := w.epoll.SyscallConn()
	if err := errors.Join(listenerErr, epollErr); err != nil {
		return nil, err
	}
	var fd int32
	if err := listener.Control(func(its uintptr) { fd = int32(its) }); err != nil {
		return nil, err
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	closed := epoll.Control(func(epoll uintptr) {
		err = unix.EpollCtl(int(epoll), unix.EPOLL_CTL_ADD, int(fd), &unix.EpollEvent{Events: unix.EPOLLIN | unix.EPOLLONESHOT, Fd: fd})
	})
	if err := errors.Join(closed, os.NewSyscallError("epoll_ctl", err)); err != nil {
		return nil, err
	}
	w.watched[fd] = dialled
	return func() {
		w.mu.Lock()
		defer w.mu.Unlock()
		delete(w.watched, fd)
	}, nil
}

func (w *dialWatcher) close() {
	_ = w.epoll.Close()
	w.running.Wait()
}
