package store

import (
	"container/list"
	"context"
	"sync"

	"vhost-dedup/internal/store/engine"
)

// lruOverhead is roughly the bytes that an entry costs beside its value.
const lruOverhead = 256

// An lru keeps the values last used, within a budget, and loads each only once
// however many ask at the same time.
type lru[K comparable, V any] struct {
	size func(V) int

	mu      sync.Mutex
	room    int64
	entries map[K]*lruEntry[K, V]
	recent  list.List // of the loaded entries
}

type lruEntry[K comparable, V any] struct {
	key     K
	patient bool          // its loader never gives up
	done    chan struct{} // closed once value and loaded are final
	value   V
	loaded  bool
	place   *list.Element
}

func newLRU[K comparable, V any](budget int64, size func(V) int) *lru[K, V] {
	return &lru[K, V]{size: size, room: budget, entries: map[K]*lruEntry[K, V]{}}
}

// claim returns an entry to wait for or, if mine, one that the caller must settle.
func (m *lru[K, V]) claim(ctx context.Context, key K) (e *lruEntry[K, V], mine bool) {
	patient := engine.IsPatient(ctx)
	m.mu.Lock()
	defer m.mu.Unlock()
	known := m.entries[key]
	switch {
	case known != nil && known.loaded:
		m.recent.MoveToFront(known.place)
		return known, false
	case known != nil && (patient || !known.patient): // a command must not inherit an endless wait
		return known, false
	}
	e = &lruEntry[K, V]{key: key, patient: patient, done: make(chan struct{})}
	if known == nil {
		m.entries[key] = e
	}
	return e, true
}

// settle ends a claim. Failures are not shared: those who waited try for themselves.
func (m *lru[K, V]) settle(e *lruEntry[K, V], value V, loaded bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	e.value, e.loaded = value, loaded
	close(e.done)
	switch {
	case m.entries[e.key] != e:
	case !loaded:
		delete(m.entries, e.key)
	default:
		m.keepLocked(e)
	}
}

func (m *lru[K, V]) keepLocked(e *lruEntry[K, V]) {
	e.place = m.recent.PushFront(e)
	m.room -= int64(m.size(e.value) + lruOverhead)
	for m.room < 0 {
		m.dropLocked(m.recent.Back().Value.(*lruEntry[K, V]))
	}
}

func (m *lru[K, V]) dropLocked(e *lruEntry[K, V]) {
	delete(m.entries, e.key)
	if e.place != nil {
		m.recent.Remove(e.place)
		m.room += int64(m.size(e.value) + lruOverhead)
	}
}

// has reports whether a value is known or being loaded.
func (m *lru[K, V]) has(key K) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.entries[key] != nil
}

// demote makes a value the first to go.
func (m *lru[K, V]) demote(key K) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if e := m.entries[key]; e != nil && e.loaded {
		m.recent.MoveToBack(e.place)
	}
}

// put replaces whatever is known or being loaded.
func (m *lru[K, V]) put(key K, value V) {
	e := &lruEntry[K, V]{key: key, done: make(chan struct{}), value: value, loaded: true}
	close(e.done)
	m.mu.Lock()
	defer m.mu.Unlock()
	if old := m.entries[key]; old != nil {
		m.dropLocked(old)
	}
	m.entries[key] = e
	m.keepLocked(e)
}

func (e *lruEntry[K, V]) wait(ctx context.Context) error {
	select {
	case <-e.done:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

func (m *lru[K, V]) get(ctx context.Context, key K, load func() (V, error)) (value V, err error) {
	for {
		e, mine := m.claim(ctx, key)
		if mine {
			value, err = load()
			m.settle(e, value, err == nil)
			return value, err
		}
		if err := e.wait(ctx); err != nil {
			return value, err
		}
		if e.loaded {
			return e.value, nil
		}
	}
}
