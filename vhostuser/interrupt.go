package vhostuser

import (
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// stuckAfter is how long a write to a call descriptor may block.
const stuckAfter = 100 * time.Millisecond

var errCallBlocks = errors.New("it made a call descriptor block")

var eventIncrement = native.AppendUint64(nil, 1)

// signal adds one to an eventfd. A full one has been signalled already.
func signal(fd int) { _, _ = unix.Write(fd, eventIncrement) }

// An interrupter writes to call descriptors for the event loop, and rescues
// the loop if such a write blocks.
//
// Linux has no non-blocking write to an eventfd other than O_NONBLOCK, a flag
// that the front end shares and can clear. So a timer, which runs only while
// interrupts are being sent, looks for a write that is stuck. It then points
// the descriptor at a harmless file and signals the thread, and the restarted
// write goes there.
type interrupter struct {
	thread   int
	harmless int
	drop     func(error)

	writes atomic.Uint64 // counts starts and ends, so it is odd during a write
	fd     atomic.Int32  // of that write
	armed  atomic.Bool

	mu       sync.Mutex // keeps descriptors open during a check
	timer    *time.Timer
	lastSeen uint64 // writes, at the previous check
}

// newInterrupter must be called on the loop's locked thread.
func newInterrupter(harmless int, drop func(error)) *interrupter {
	return &interrupter{thread: unix.Gettid(), harmless: harmless, drop: drop}
}

// send interrupts the guest, unless call is nil.
func (i *interrupter) send(call *descriptor) {
	if call == nil {
		return
	}
	i.fd.Store(int32(call.fd))
	i.writes.Add(1)
	if !i.armed.Load() {
		i.mu.Lock()
		i.armLocked()
		i.mu.Unlock()
	}
	signal(call.fd)
	i.writes.Add(1)
}

func (i *interrupter) armLocked() {
	if !i.armed.Swap(true) {
		i.timer = time.AfterFunc(stuckAfter, i.check)
	}
}

func (i *interrupter) check() {
	i.mu.Lock()
	defer i.mu.Unlock()
	// Disarm before looking: a write that begins later then arms the timer.
	i.armed.Store(false)
	writes := i.writes.Load()
	if writes%2 == 0 {
		return
	}
	// A thread that merely lost its CPU is writing to a descriptor with room.
	if fd := int(i.fd.Load()); writes == i.lastSeen && !isReady(fd, unix.POLLOUT) {
		i.drop(errCallBlocks)
		_ = unix.Dup3(i.harmless, fd, unix.O_CLOEXEC)
		_ = unix.Tgkill(unix.Getpid(), i.thread, unix.SIGURG)
	}
	i.lastSeen = writes
	i.armLocked()
}

// retire closes a call descriptor.
func (i *interrupter) retire(call *descriptor) {
	i.mu.Lock()
	defer i.mu.Unlock()
	call.close()
}

func (i *interrupter) close() {
	i.mu.Lock()
	defer i.mu.Unlock()
	if i.timer != nil {
		i.timer.Stop()
	}
}
