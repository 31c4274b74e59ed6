package ledger

import (
	"errors"
	"time"

	"go.uber.org/zap"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/space"
)

// Allocate runs an allocation from a cursor past every obstacle but space.ErrHeld.
func (l *Ledger) Allocate(c *space.Cursor, allocate func(*Tx) error) error {
	for {
		if err := l.Do(allocate); !errors.Is(err, space.ErrGrow) {
			return err
		}
		if err := l.refill(c); err != nil {
			return err
		}
	}
}

// refill takes more space from the host or, failing that, any that is free.
func (l *Ledger) refill(c *space.Cursor) error {
	errGrow := l.Host.Grow()
	if errGrow == nil {
		return nil
	}
	err := l.Do(func(tx *Tx) error { return tx.Space.Scavenge(c) })
	if errors.Is(err, core.ErrNoSpace) {
		return errGrow
	}
	return err
}

// AwaitHeld follows space.ErrHeld. It completes the frees that were deferred, or lets
// a moment pass for other writes to end and for space to be given back.
func (l *Ledger) AwaitHeld() error {
	if Get(l, func(tx *Tx) bool { return tx.Space.HasDeferred() }) {
		return l.Settle()
	}
	l.scheduler.Rest(time.Millisecond)
	return nil
}

// GiveBack is space.Host.GiveBack, whose failure it logs.
func (l *Ledger) GiveBack(all bool, pace func() bool) (waiting bool) {
	waiting, err := l.Host.GiveBack(all, pace)
	if err != nil {
		l.log.Warn("could not give free space back to the host", zap.Error(err))
	}
	return waiting
}
