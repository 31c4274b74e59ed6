package daemon

import (
	"iter"
	"slices"
	"strings"
	"sync"
)

// entriesPerStep are copied in one hold of a listing's lock.
const entriesPerStep = 256

// A listing is a pool's entries in the order of their names. It is safe for concurrent use.
type listing struct {
	mu      sync.Mutex
	entries []*entry
}

func (l *listing) searchLocked(name string) (int, bool) {
	return slices.BinarySearchFunc(l.entries, name, func(e *entry, name string) int { return strings.Compare(e.name, name) })
}

// get returns the entry of a name, or nil.
func (l *listing) get(name string) *entry {
	l.mu.Lock()
	defer l.mu.Unlock()
	if i, found := l.searchLocked(name); found {
		return l.entries[i]
	}
	return nil
}

// replace removes one entry and adds another at one instant. Either may be nil.
func (l *listing) replace(gone, added *entry) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if gone != nil {
		i, _ := l.searchLocked(gone.name)
		l.entries = slices.Delete(l.entries, i, i+1)
	}
	if added != nil {
		i, _ := l.searchLocked(added.name)
		l.entries = slices.Insert(l.entries, i, added)
	}
}

func (l *listing) count() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.entries)
}

// all yields, without the lock, every entry that is listed from its start to its end.
func (l *listing) all() iter.Seq[*entry] {
	return func(yield func(*entry) bool) {
		for step := l.after("", nil); len(step) > 0; step = l.after(step[len(step)-1].name, step[:0]) {
			for _, e := range step {
				if !yield(e) {
					return
				}
			}
		}
	}
}

func (l *listing) after(name string, step []*entry) []*entry {
	l.mu.Lock()
	defer l.mu.Unlock()
	i, found := l.searchLocked(name)
	if found {
		i++
	}
	return append(step, l.entries[i:min(i+entriesPerStep, len(l.entries))]...)
}

// opened yields those of all that are not idle.
func (l *listing) opened() iter.Seq[*volume] {
	return func(yield func(*volume) bool) {
		for e := range l.all() {
			if v := e.opened.Load(); v != nil && !yield(v) {
				return
			}
		}
	}
}
