package store

import (
	"context"
	"errors"
	"time"

	"golang.org/x/sync/errgroup"

	"vhost-dedup/internal/base/backoff"
	"vhost-dedup/internal/store/engine"
)

// A lease tells prunes to wait for a push. Its heartbeats show that the push is
// alive. Clocks decide only when a prune stops waiting and fences the push.
const (
	leasesPrefix     = "leases/"
	heartbeatsPrefix = "beats/"

	heartbeatEvery   = 5 * time.Second
	heartbeatTimeout = 30 * time.Second // as a prune has watched it
	leaseExpiry      = 10 * time.Minute // by the push's clock against the prune's
	leasePollEvery   = 500 * time.Millisecond
	cleanupTimeout   = 2 * time.Second // what a call that was cancelled may still take
)

type leaseRecord struct {
	Name string    `json:"name"`
	Host string    `json:"host"`
	Time time.Time `json:"time"`
}

func (r *leaseRecord) valid() bool { return checkName(r.Name) == nil && plainText(r.Host) }

type lease struct {
	store *Store
	id    ID // which its version will have
	name  string
	next  uint32 // the first slot that it has not seen taken
	// A root that was sent but not answered may yet arrive. The lease must then
	// stay, until a prune has fenced it.
	inDoubt  bool
	receipts []uint32 // that its name had

	ended         bool
	stopHeartbeat context.CancelFunc
	sentHeartbeat chan bool
}

func (s *Store) takeLease(ctx context.Context, name string) (*lease, error) {
	l := &lease{store: s, id: NewID(), name: name, sentHeartbeat: make(chan bool, 1)}
	sealed := func(object string) []byte {
		return s.sealRecord(object, &leaseRecord{name, hostname(), time.Now().UTC()}, 0)
	}
	running, stop := context.WithCancel(ctx)
	l.stopHeartbeat = stop
	go func() {
		sent, object := false, heartbeatsPrefix+string(l.id)
		for ; backoff.Sleep(running, heartbeatEvery) == nil; sent = true {
			_ = s.objects.Put(running, object, sealed(object)) // silence costs the push, never data
		}
		l.sentHeartbeat <- sent
	}()
	object := leasesPrefix + string(l.id)
	if err := s.objects.Create(ctx, object, sealed(object)); err != nil {
		l.end(ctx)
		return nil, err
	}
	return l, nil
}

// end leaves to a prune whatever it fails to delete.
func (l *lease) end(ctx context.Context) {
	if l.ended {
		return
	}
	l.ended = true
	l.stopHeartbeat()
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), cleanupTimeout)
	defer cancel()
	if !l.inDoubt {
		_ = l.store.objects.Delete(ctx, leasesPrefix+string(l.id))
	}
	if <-l.sentHeartbeat {
		_ = l.store.objects.Delete(ctx, heartbeatsPrefix+string(l.id))
	}
}

// findSlot finds the first free slot. The slots up to known were taken before the lease.
//
// Invariant: a push passes no slot that may be its own fence without reading it.
func (l *lease) findSlot(ctx context.Context, known uint32) error {
	h, err := l.store.readHistory(ctx, l.name, known)
	if err != nil {
		return err
	}
	l.next, l.receipts = h.last+1, h.receipts
	read, err := l.store.readSlots(ctx, h.slots, func(at slot) bool { return at.size == fenceSize || at.size == unlisted })
	for _, r := range read {
		if r.record.ID == l.id {
			return ErrFenced
		}
	}
	return err
}

// commit creates the root in the first free slot, and returns its number. It shows
// follow each version that it meets on the way, which may change the root or stop it.
func (l *lease) commit(ctx context.Context, root *slotRecord, follow func(Version) error) (uint32, error) {
	for ; ; l.next++ {
		at := slot{name: l.name, number: l.next}
		l.inDoubt = true
		err := l.store.objects.Create(ctx, at.object(), l.store.sealRecord(at.object(), root, leastRootSize))
		if !errors.Is(err, engine.ErrExists) {
			l.inDoubt = err != nil && !errors.Is(err, engine.ErrNameClash)
			return at.number, err
		}
		l.inDoubt = false
		read, err := l.store.readSlots(ctx, []slot{at}, anySlot)
		switch r := read[0]; {
		case err != nil:
			return 0, err
		case r.damage != nil:
			return 0, r.damage
		case r.record.ID == l.id && r.record.State == fenced:
			return 0, ErrFenced
		case r.record.ID == l.id:
			return at.number, nil // it arrived, and has been forgotten already
		case r.record.State == live:
			if err := follow(r.version()); err != nil {
				return 0, err
			}
		}
	}
}

// confirm follows a commit, and ends the lease in the same round trip. The slot that
// a fenced push found free may be a retired one, where nobody looks, so it has failed.
func (l *lease) confirm(ctx context.Context, number uint32) error {
	var group errgroup.Group
	earlier := l.receipts
	group.Go(func() error { return l.store.addReceipt(ctx, l.name, number, earlier) })
	group.Go(func() error { return l.findSlot(ctx, number) })
	l.end(ctx)
	return group.Wait()
}

// awaitPush returns once the push of a lease has ended or can make no version.
func (p *prune) awaitPush(ctx context.Context, id ID) (wasFenced bool, err error) {
	var last time.Time
	heard := time.Now()
	for {
		var r, heartbeat leaseRecord
		if err := p.readRecord(ctx, leasesPrefix+string(id), &r); errors.Is(err, engine.ErrNotFound) {
			return false, nil
		} else if err != nil {
			return false, err
		}
		if err := p.readRecord(ctx, heartbeatsPrefix+string(id), &heartbeat); err == nil {
			r.Time = heartbeat.Time
		} else if unlessDamage(err) != nil && !errors.Is(err, engine.ErrNotFound) {
			return false, err
		}
		if time.Since(r.Time) > leaseExpiry && last.IsZero() || r.Time.Equal(last) && time.Since(heard) > heartbeatTimeout {
			return true, retryWhenFull(ctx, p.freeSpace, func() error { return p.fence(ctx, id, r.Name) })
		}
		if last.IsZero() && p.options.Waiting != nil {
			p.mu.Lock()
			p.options.Waiting(r.Name, r.Host)
			p.mu.Unlock()
		}
		if !r.Time.Equal(last) {
			last, heard = r.Time, time.Now()
		}
		if backoff.Sleep(ctx, leasePollEvery) != nil {
			return false, context.Cause(ctx)
		}
	}
}

// fence takes the next slot of a name, which the push cannot pass.
func (s *Store) fence(ctx context.Context, id ID, name string) error {
	h, err := s.readHistory(ctx, name, 0)
	if err != nil {
		return err
	}
	at := slot{name: name, number: h.last}
	for err = engine.ErrExists; errors.Is(err, engine.ErrExists); {
		at.number++
		err = s.objects.Create(ctx, at.object(), s.sealRecord(at.object(), &slotRecord{State: fenced, ID: id}, fenceSize))
	}
	if err != nil && !errors.Is(err, engine.ErrNameClash) { // such a push can make no version either
		return err
	}
	return s.objects.Delete(ctx, leasesPrefix+string(id))
}
