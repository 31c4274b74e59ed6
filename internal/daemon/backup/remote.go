package backup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/daemon/attach/ownership"
	"vhost-dedup/internal/store"
)

var _ dedup.Remotes = (*Stores)(nil)

var errNoAccess = errors.New(`the pool has lost the store's address and key; give them with "vhost-dedup store refresh"`)

func (s *Stores) linkOf(ctx context.Context, text string) (*Link, error) {
	select {
	case <-s.bound:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	return s.Link(parseRef(text).store)
}

// Pin implements dedup.Remotes. It does without a pin that the store refuses.
func (s *Stores) Pin(ctx context.Context, text string) error {
	l, err := s.linkOf(ctx, text)
	if err != nil {
		return err
	}
	return unlessRefused(l.pin(ctx, text))
}

// pinned returns a version by way of its pin, which it makes if there is none: a
// crash may have come first, or an operator may have released it. The version
// comes with store.ErrWriteRefused too.
func (l *Link) pinned(ctx context.Context, open *store.Store, text string) (store.Version, error) {
	old, unreadable := l.pinOf(text), error(nil)
	if old != "" {
		pin, err := open.FindPin(ctx, old)
		if err == nil && l.inherits(old) {
			err = l.adopt(ctx, open, text, pin)
		}
		if errors.Is(err, store.ErrDamaged) {
			unreadable = err
		} else if !errors.Is(err, store.ErrNotFound) {
			return pin.Version, err
		}
	}
	v, err := open.Find(ctx, parseRef(text).version)
	switch forgotten := errors.Is(err, store.ErrNotFound); {
	case forgotten && unreadable != nil:
		return v, unreadable // the pin is all that keeps the data, and may be restored
	case forgotten:
		return l.adoptAny(ctx, open, text, err)
	case err == nil && unreadable != nil && !l.inherits(old):
		err = open.Unpin(ctx, old)
	}
	if err != nil {
		return v, err
	}
	id := old // of an attempt that was refused
	if l.refusal(text) == "" || old == "" || unreadable != nil || l.inherits(old) {
		id = store.NewID()
		if err := l.setPin(text, id); err != nil {
			return v, err
		}
	}
	return v, open.Pin(ctx, id, v, ownership.HostName(l.stores.Dir))
}

// adoptAny finds a version that is forgotten by way of whichever pin still keeps it,
// such as one that this pool has lost the record of.
func (l *Link) adoptAny(ctx context.Context, open *store.Store, text string, notFound error) (store.Version, error) {
	pins, err := open.Pins(ctx)
	for _, pin := range pins {
		if pin.Version.Ref == parseRef(text).version {
			return pin.Version, l.adopt(ctx, open, text, pin)
		}
	}
	return store.Version{}, cmp.Or(err, notFound)
}

// adopt gives the pool its own copy of a pin. The record comes second, since the
// version may be forgotten: a crash must not lose the way to it.
func (l *Link) adopt(ctx context.Context, open *store.Store, text string, pin store.Pin) error {
	id := store.NewID()
	if err := open.CopyPin(ctx, id, pin, ownership.HostName(l.stores.Dir)); err != nil {
		return err
	}
	if err := l.setPin(text, id); err != nil {
		return err
	}
	// Any sooner, this advice could release all that keeps the data.
	l.stores.Log.Warn(`the pool has a new pin in place of one that it cannot tell is its own; if the old one's holder is this pool or is gone, release it with "vhost-dedup store unpin"`,
		zap.String("old_pin", string(pin.ID)), zap.String("holder", pin.Holder), zap.Stringer("version", pin.Version.Ref))
	return nil
}

// Unpin implements dedup.Remotes.
func (s *Stores) Unpin(ctx context.Context, text string) error {
	l, err := s.linkOf(ctx, text)
	if errors.Is(err, errNoAccess) || err == nil && l.pinOf(text) == "" {
		return nil
	} else if err != nil {
		return err
	}
	unlock, err := l.lockPin(ctx, text)
	if err != nil {
		return err
	}
	defer unlock()
	if err := l.release(ctx, text); err != nil {
		return err
	}
	l.note(l.address(), nil)
	defer s.Sweep()
	return l.setPin(text, "")
}

// release deletes a version's pin, if the pool has one of its own.
func (l *Link) release(ctx context.Context, text string) error {
	id, refused := l.pinOf(text), l.refusal(text) != ""
	if id == "" || l.inherits(id) {
		return nil
	}
	if refused {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, unpinTimeout)
		defer cancel()
	}
	switch err := l.Call(ctx, func(open *store.Store) error { return open.Unpin(ctx, id) }); {
	case refused:
		// It exists only if a crash has hidden the answer to a later attempt, which
		// is not worth keeping the secrets of a store that may never be back.
		return nil
	case errors.Is(err, store.ErrWriteRefused):
		l.stores.tell(func() { l.stuck = with(l.stuck, text, true) })
		return err
	default:
		return err
	}
}

// settleTime bounds the wait for releases, which a later run makes up for.
const settleTime = 5 * time.Second

// Settle gives the pool time to release the pins that no volume needs, unless their
// store is down or refuses. A command that closed the pool at once would leave them.
func (s *Stores) Settle(ctx context.Context) { s.settle(ctx, func(string) bool { return true }) }

func (s *Stores) settle(ctx context.Context, matters func(ref string) bool) {
	ctx, cancel := context.WithTimeout(ctx, settleTime)
	defer cancel()
	_ = s.until(ctx, func() bool {
		needed := sync.OnceValue(s.lazyVolumes)
		for _, l := range s.links {
			for text := range l.pins {
				if matters(text) && needed()[text] == "" && !l.stuck[text] && (l.trouble.Load() == nil || l.unpinned[text] != "") {
					return false
				}
			}
		}
		return true
	})
}

// Open implements dedup.Remotes.
func (s *Stores) Open(ctx context.Context, text string) (dedup.Remote, error) {
	l, err := s.linkOf(ctx, text)
	if err != nil {
		return nil, err
	}
	unlock, err := l.lockPin(ctx, text)
	if err != nil {
		return nil, err
	}
	defer unlock()
	r := &remote{link: l, text: text}
	r.repinner.due(l) // this is an attempt
	err = r.call(ctx, func(open *store.Store) (err error) {
		if r.version, err = l.notePinned(ctx, open, text); errors.Is(err, store.ErrNotFound) {
			return damage{fmt.Errorf("%w: %w", errForgotten, err)}
		}
		return unlessRefused(err)
	})
	if err != nil {
		return nil, err
	}
	return r, nil
}

// A remote is a version that the pool needs.
type remote struct {
	link     *Link
	text     string // its reference
	repinner repinner
	warned   atomic.Bool // of damage that costs no content
	version  store.Version
	down     atomic.Bool // it has reported an outage that the store's retries do not see
}

// damage is the store's, in a form that fails the pool's reads.
type damage struct{ error }

func (d damage) Unwrap() []error { return []error{d.error, dedup.ErrDamaged} }

// call gives up soon. The pool tries again, and so comes by newer credentials.
func (r *remote) call(ctx context.Context, work func(*store.Store) error) error {
	opened := false
	err := r.link.Call(ctx, func(open *store.Store) error { opened = true; return work(open) })
	switch {
	case ctx.Err() != nil, errors.Is(err, dedup.ErrDamaged):
	case opened && errors.Is(err, store.ErrDamaged):
		return damage{err}
	case err != nil:
		r.down.Store(true)
		r.link.note(r.link.address(), err)
	case r.down.Swap(false):
		r.link.note(r.link.address(), nil)
	}
	return err
}

// read is call for the version's content. It tells the pool which ranges are lost.
func (r *remote) read(ctx context.Context, work func(*store.Reader) error) error {
	r.repin(ctx)
	return r.call(ctx, func(open *store.Store) error {
		err := work(open.NewReader(r.version, local{r.link.stores.pool}))
		loss, ok := errors.AsType[*store.LossError](err)
		if !ok {
			return err
		}
		if len(loss.Lost) == 0 {
			if !r.warned.Swap(true) {
				r.link.stores.Log.Warn(`a pack's table is damaged, but its blocks can be read; run "vhost-dedup store check"`, zap.Error(err))
			}
			return nil
		}
		if r.link.refusal(r.text) != "" {
			if errKept := checkKept(ctx, open, r.version.Ref); errors.Is(errKept, errForgotten) {
				err = errKept
			} else if errKept != nil {
				return errKept
			}
		}
		located := &dedup.RemoteDamageError{Err: err}
		for _, e := range loss.Lost {
			located.Lost = append(located.Lost, dedup.Range{Offset: e.First * store.BlockSize, Length: e.Count * store.BlockSize})
		}
		return located
	})
}

// ReadAt implements dedup.Remote. Readers are free: the Store has the caches.
func (r *remote) ReadAt(ctx context.Context, p []byte, off int64) error {
	blocks := p
	if tail := len(p) % store.BlockSize; tail != 0 {
		blocks = make([]byte, len(p)-tail+store.BlockSize)
		defer copy(p, blocks)
	}
	return r.read(ctx, func(reader *store.Reader) error { return reader.Read(ctx, off/store.BlockSize, blocks) })
}

// NextData implements dedup.Remote.
func (r *remote) NextData(ctx context.Context, off int64) (start, end int64, err error) {
	var run store.Extent
	err = r.read(ctx, func(reader *store.Reader) (err error) {
		run, err = reader.NextData(ctx, off/store.BlockSize)
		return err
	})
	if run.Count == 0 {
		return r.version.Size, r.version.Size, err
	}
	return max(run.First*store.BlockSize, off), min((run.First+run.Count)*store.BlockSize, r.version.Size), err
}

// local spares the download of what the pool holds.
type local struct{ pool *dedup.Pool }

func (l local) Fingerprint(block []byte) store.Fingerprint { return l.pool.Fingerprint(block) }

func (l local) ReadBlock(fp store.Fingerprint, block []byte) bool {
	return l.pool.ReadStored(fp, block)
}
