// Package lock has the locks that volumes share on the path of a request.
//
// They are held for microseconds, and event loops have threads of their own, for
// which sleeping and waking costs far more. So a waiter tries for a while first.
//
// With the build tag lockprofile, a CPU profile tells the time spent holding them.
package lock

import "sync"

// tries take some microseconds.
const tries = 2000

func acquire(try func() bool, wait func()) {
	for range tries {
		if try() {
			return
		}
	}
	wait()
}

// Mutex is like sync.Mutex.
type Mutex struct{ mu sync.Mutex }

// Lock waits for the lock.
func (m *Mutex) Lock() {
	m.LockInner()
	mark(exclusive)
}

// LockInner is Lock for one who holds another of these, to which the time then counts.
func (m *Mutex) LockInner() {
	if !m.mu.TryLock() {
		acquire(m.mu.TryLock, m.mu.Lock)
	}
}

// UnlockInner follows LockInner.
func (m *Mutex) UnlockInner() { m.mu.Unlock() }

// TryLock takes the lock if it is free.
func (m *Mutex) TryLock() bool { return marked(m.mu.TryLock()) }

// Unlock releases it.
func (m *Mutex) Unlock() {
	mark(free)
	m.mu.Unlock()
}

// RWMutex is like sync.RWMutex.
type RWMutex struct{ mu sync.RWMutex }

// Lock waits for the lock.
func (m *RWMutex) Lock() {
	if !m.mu.TryLock() {
		acquire(m.mu.TryLock, m.mu.Lock)
	}
	mark(exclusive)
}

// TryLock takes the lock if it is free.
func (m *RWMutex) TryLock() bool { return marked(m.mu.TryLock()) }

// Unlock releases it.
func (m *RWMutex) Unlock() {
	mark(free)
	m.mu.Unlock()
}

// RLock waits for the lock, which other readers may have too.
func (m *RWMutex) RLock() {
	if !m.mu.TryRLock() {
		acquire(m.mu.TryRLock, m.mu.RLock)
	}
	mark(reading)
}

// RUnlock releases it.
func (m *RWMutex) RUnlock() {
	mark(free)
	m.mu.RUnlock()
}

// A hold is what a goroutine has of a lock.
type hold uint8

const (
	free hold = iota
	reading
	exclusive
)

func marked(taken bool) bool {
	if taken {
		mark(exclusive)
	}
	return taken
}
