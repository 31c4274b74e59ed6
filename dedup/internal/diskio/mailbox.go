package diskio

import (
	"fmt"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

// Mailbox hands results from any goroutine to an event loop that waits on
// file descriptors. Its senders bound its length.
type Mailbox[T any] struct {
	fd int

	mu    sync.Mutex
	items []T
	full  atomic.Bool // unless mu is held, fd is readable exactly while this is set
}

// NewMailbox returns an empty mailbox.
func NewMailbox[T any]() (*Mailbox[T], error) {
	fd, err := unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	if err != nil {
		return nil, fmt.Errorf("create eventfd: %w", err)
	}
	return &Mailbox[T]{fd: fd}, nil
}

// FD is readable while the mailbox holds anything.
func (m *Mailbox[T]) FD() int { return m.fd }

// Post adds items and wakes the loop.
func (m *Mailbox[T]) Post(items ...T) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.items = append(m.items, items...)
	if !m.full.Load() {
		// This comes first, or a loop that is woken on this core would spin, and keep us from getting to it.
		m.full.Store(true)
		one := [8]byte{1}
		_, _ = unix.Write(m.fd, one[:]) // cannot fail: the counter is zero
	}
}

// Collect appends the items to into and empties the mailbox.
// On an empty mailbox it costs one atomic load.
func (m *Mailbox[T]) Collect(into []T) []T {
	if !m.full.Load() {
		return into
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	var counter [8]byte
	_, _ = unix.Read(m.fd, counter[:]) // cannot fail: the counter is set
	m.full.Store(false)
	into, m.items = append(into, m.items...), m.items[:0]
	return into
}

// Close requires that every Post has been collected.
func (m *Mailbox[T]) Close() error { return unix.Close(m.fd) }
