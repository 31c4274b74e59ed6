package backup

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"go.uber.org/zap"

	"vhost-dedup/internal/store"
)

// A restore needs only the right to read. Where the store refuses a pin, the pool
// reads without one, remembers that, and asks again while it needs the version.

const (
	repinInterval = 30 * time.Second
	// These bound the requests about a pin that the pool can do without.
	repinTimeout = 10 * time.Second
	unpinTimeout = settleTime / 2
)

var errForgotten = errors.New("the version was forgotten while no pin kept it")

// lockPin keeps two from making a version's pin, and its release from coming between.
// It must be taken outside any call to the store, which may wait for other calls.
func (l *Link) lockPin(ctx context.Context, text string) (unlock func(), err error) {
	err = l.stores.until(ctx, func() bool {
		// A fetch that outlasts its volume must not bring a released pin back.
		if l.pinning[text] || ctx.Err() != nil {
			return false
		}
		l.pinning = with(l.pinning, text, true)
		return true
	})
	return func() { l.stores.tell(func() { delete(l.pinning, text) }) }, err
}

// pin makes sure of a version's pin. It is store.ErrWriteRefused if there is none
// for that reason.
func (l *Link) pin(ctx context.Context, text string) error {
	unlock, err := l.lockPin(ctx, text)
	if err != nil {
		return err
	}
	defer unlock()
	return l.Call(ctx, func(open *store.Store) error {
		_, err := l.notePinned(ctx, open, text)
		return err
	})
}

// notePinned is pinned, and remembers whether the store refused. The version can
// be read even so. It requires lockPin.
func (l *Link) notePinned(ctx context.Context, open *store.Store, text string) (store.Version, error) {
	v, err := l.pinned(ctx, open, text)
	log, was := l.stores.Log.With(zap.Stringer("version", v.Ref)), l.refusal(text)
	var errSave error
	switch {
	case errors.Is(err, store.ErrWriteRefused) && was == "":
		log.Warn("the store refuses a pin, so nothing keeps the version from being forgotten and pruned while the pool reads it", zap.Error(err))
		errSave = l.setRefusal(text, err.Error())
	case err == nil && was != "":
		log.Info("the version is pinned now")
		errSave = l.setRefusal(text, "")
	}
	if errSave != nil {
		log.Warn("cannot note whether the version is pinned", zap.Error(errSave))
	}
	return v, err
}

func unlessRefused(err error) error {
	if errors.Is(err, store.ErrWriteRefused) {
		return nil
	}
	return err
}

// refusal returns why a version has no pin, or "".
func (l *Link) refusal(text string) string {
	l.stores.mu.Lock()
	defer l.stores.mu.Unlock()
	return l.unpinned[text]
}

// Unpinned takes a reference from a dedup.LazyInfo. It returns why no pin keeps that
// version, or "" if one does.
func (s *Stores) Unpinned(text string) string {
	if l, err := s.Link(parseRef(text).store); err == nil {
		return l.refusal(text)
	}
	return ""
}

// requirePin fails with the store's refusal unless a lazy volume's version is pinned.
func (s *Stores) requirePin(ctx context.Context, text string) error {
	if s.Unpinned(text) == "" {
		return nil
	}
	l, err := s.linkOf(ctx, text)
	if err != nil {
		return err
	}
	return l.pin(ctx, text)
}

// A repinner says when to ask again for a pin that was refused.
type repinner struct {
	mu     sync.Mutex
	asked  time.Time
	access store.Access // that it asked with
}

// due reports true to one caller in each interval, and after a change of access.
func (p *repinner) due(l *Link) bool {
	l.stores.mu.Lock()
	access := l.access
	l.stores.mu.Unlock()
	p.mu.Lock()
	defer p.mu.Unlock()
	if time.Since(p.asked) < repinInterval && p.access.Equal(access) {
		return false
	}
	p.asked, p.access = time.Now(), access
	return true
}

// repin rides on the reads, which go on for as long as the version is needed.
func (r *remote) repin(ctx context.Context) {
	if r.link.refusal(r.text) == "" || !r.repinner.due(r.link) {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, repinTimeout)
	defer cancel()
	_ = r.link.pin(ctx, r.text) // the read that follows tells of an outage, or of a version that is gone
}

// checkKept tells a version that was pruned for want of a pin from one that is damaged.
func checkKept(ctx context.Context, open *store.Store, version store.Ref) error {
	_, err := open.Find(ctx, version)
	switch {
	case errors.Is(err, store.ErrNotFound):
		return fmt.Errorf("%w: %w", errForgotten, err)
	case errors.Is(err, store.ErrDamaged):
		return nil
	}
	return err
}
