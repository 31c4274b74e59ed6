package store

import (
	"container/list"
	"context"
	"sync"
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
	key    K
	done   chan struct{} // closed once value and loaded are final
	value  V
	loaded bool
	place  *list.Element
}

func newLRU[K comparable, V any](budget int64, size func(V) int) *lru[K, V] {
	return &lru[K, V]{size: size, room: budget, entries: map[K]*lruEntry[K, V]{}}
}

// claim returns an entry to wait for or, if mine, one that the caller must settle.
func (c *lru[K, V]) claim(key K) (e *lruEntry[K, V], mine bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if e = c.entries[key]; e != nil {
		if e.loaded {
			c.recent.MoveToFront(e.place)
		}
		return e, false
	}
	e = &lruEntry[K, V]{key: key, done: make(chan struct{})}
	c.entries[key] = e
	return e, true
}

// settle ends a claim. Failures are not shared: those who waited try for themselves.
func (c *lru[K, V]) settle(e *lruEntry[K, V], value V, loaded bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	e.value, e.loaded = value, loaded
	close(e.done)
	switch {
	case c.entries[e.key] != e:
	case !loaded:
		delete(c.entries, e.key)
	default:
		c.keepLocked(e)
	}
}

func (c *lru[K, V]) keepLocked(e *lruEntry[K, V]) {
	e.place = c.recent.PushFront(e)
	c.room -= int64(c.size(e.value) + lruOverhead)
	for c.room < 0 {
		c.dropLocked(c.recent.Back().Value.(*lruEntry[K, V]))
	}
}

func (c *lru[K, V]) dropLocked(e *lruEntry[K, V]) {
	delete(c.entries, e.key)
	if e.place != nil {
		c.recent.Remove(e.place)
		c.room += int64(c.size(e.value) + lruOverhead)
	}
}

// has reports whether a value is known or being loaded.
func (c *lru[K, V]) has(key K) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.entries[key] != nil
}

// demote makes a value the first to go.
func (c *lru[K, V]) demote(key K) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if e := c.entries[key]; e != nil && e.loaded {
		c.recent.MoveToBack(e.place)
	}
}

// put replaces whatever is known or being loaded.
func (c *lru[K, V]) put(key K, value V) {
	e := &lruEntry[K, V]{key: key, done: make(chan struct{}), value: value, loaded: true}
	close(e.done)
	c.mu.Lock()
	defer c.mu.Unlock()
	if old := c.entries[key]; old != nil {
		c.dropLocked(old)
	}
	c.entries[key] = e
	c.keepLocked(e)
}

func (e *lruEntry[K, V]) wait(ctx context.Context) error {
	select {
	case <-e.done:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

func (c *lru[K, V]) get(ctx context.Context, key K, load func() (V, error)) (value V, err error) {
	for {
		e, mine := c.claim(key)
		if mine {
			value, err = load()
			c.settle(e, value, err == nil)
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
