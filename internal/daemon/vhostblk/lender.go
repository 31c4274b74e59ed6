package vhostblk

import (
	"sync"

	"vhost-dedup/cache"
	"vhost-dedup/dedup"
	"vhost-dedup/virtio"
)

// A Lender is a volume's part in the cache of guests' pages, through any number of
// connections.
type Lender struct {
	client  *cache.Client
	cache   dedup.Cache       // the client, or nil if the cache is off
	earlier cache.ClientStats // under other names

	mu      sync.Mutex
	session *Session       // whose guest the client stands for; nil if none has memory
	memory  *virtio.Memory // that session's
	retired bool
}

// NewLender returns that of a volume.
func NewLender(pages *cache.Cache, info dedup.VolumeInfo) *Lender {
	l := &Lender{client: pages.NewClient(info.Name)}
	if l.client.SetPrivate(info.Private); pages.Mode() != cache.Off {
		l.cache = l.client
	}
	return l
}

// Borrow is dedup.Cache.Borrow on behalf of the volume's guest, if it has one.
func (l *Lender) Borrow(fp dedup.Fingerprint, block []byte) bool { return l.client.Borrow(fp, block) }

// Guestless returns the cache for the volume's NBD clients, or nil if it is off.
func (l *Lender) Guestless() dedup.Cache {
	if l.cache == nil {
		return nil
	}
	return l.client.Guestless()
}

// Stats returns the current totals.
func (l *Lender) Stats() cache.ClientStats {
	s := l.client.Stats()
	s.Rejected += l.earlier.Rejected
	s.Hints += l.earlier.Hints
	return s
}

// InheritStats takes on the totals that the volume had under its former name. It must
// come before any other use.
func (l *Lender) InheritStats(former *Lender) { l.earlier = former.Stats() }

// lend tells the cache of a session's memory, unless it knows the volume's guest through
// another. With displace it forgets the pages and the agent of that one.
func (l *Lender) lend(s *Session, displace bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.retired || !displace && l.session != nil && l.session != s {
		return
	}
	if l.session, l.memory = s, s.memory; s.memory == nil {
		l.session = nil
	}
	l.client.SetMemory(s.memory)
}

// Retire takes the guest out of the cache for good, and drops the page tables of its RAM.
// Its requests go on, and the end of its connection then has little left to do.
func (l *Lender) Retire() {
	l.mu.Lock()
	memory := l.memory
	held := memory != nil && memory.Acquire()
	l.session, l.memory, l.retired = nil, nil, true
	l.mu.Unlock()
	if l.client.SetMemory(nil); held {
		memory.DropPageTables()
		memory.Release()
	}
}
