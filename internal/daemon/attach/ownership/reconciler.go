package ownership

import (
	"context"
	"errors"
	"sync"
	"time"

	"go.uber.org/zap"

	"vhost-dedup/internal/base/backoff"
	"vhost-dedup/internal/store"
)

// These times choose only when something is tried. Safety rests on none of them.
const (
	quickPoll = 5 * time.Millisecond // while a VM stands still for the answer
	calmPoll  = 2 * time.Second
	roundGap  = 10 * time.Millisecond // between pushes during a migration

	awaitAfter  = 200 * time.Millisecond // a QEMU that retries in vain is gone by then
	lingerAfter = time.Second
	leavingTime = 30 * time.Second

	readyTime  = time.Hour // after Send
	readyBytes = 1 << 20   // are worth a push then
	calmPush   = 5 * time.Minute
)

// SettleTime is how long a volume that has arrived leaves the store to its VM, which
// may have more disks to claim, and has requests that have waited out the pause.
const SettleTime = time.Second

// A Reconciler reconciles a Volume in the background, at the pace that its VMs call for.
type Reconciler struct {
	*Volume
	changed func() int64
	log     *zap.Logger
	turn    chan struct{} // holds a token during Reconcile, Send and EndMigration
	wake    chan struct{}

	mu         sync.Mutex
	logging    bool
	stopped    time.Time // zero while rings run
	migrating  bool      // they stopped with logging on
	waiting    int       // front ends that have not started
	waitedFrom time.Time
	readyUntil time.Time
	started    time.Time // when rings last began to run

	// These require the turn.
	pushed    int64 // what changed gave before the last push; negative if unknown
	pushedAt  time.Time
	precopied int64 // likewise, for the last round of a migration
}

// NewReconciler takes a count that grows with each change, by about its bytes.
func NewReconciler(v *Volume, changed func() int64, log *zap.Logger) *Reconciler {
	return &Reconciler{
		Volume: v, changed: changed, log: log, turn: make(chan struct{}, 1), wake: make(chan struct{}, 1),
		stopped: time.Now(), pushed: -1, pushedAt: time.Now(),
	}
}

func (e *Reconciler) note(changeLocked func()) {
	e.mu.Lock()
	defer e.mu.Unlock()
	changeLocked()
	select {
	case e.wake <- struct{}{}:
	default:
	}
}

// Wake has the volume reconciled soon.
func (e *Reconciler) Wake() { e.note(func() {}) }

// Running says that rings run, with dirty logging or without.
func (e *Reconciler) Running(logging bool) {
	e.note(func() {
		if !e.stopped.IsZero() {
			e.started = time.Now()
		}
		e.logging, e.stopped, e.migrating = logging, time.Time{}, false
	})
}

// Stopped says that they have drained.
func (e *Reconciler) Stopped(logging bool) {
	e.note(func() { e.logging, e.stopped, e.migrating = false, time.Now(), logging })
}

// Waiting counts the front ends that are connected and have yet to start.
func (e *Reconciler) Waiting(more int) {
	e.note(func() {
		if e.waiting == 0 {
			e.waitedFrom = time.Now()
		}
		e.waiting += more
	})
}

// Await is Begin, repeated for as long as it is pending and timeout lasts.
func (e *Reconciler) Await(ctx context.Context, w WriteRequest, timeout time.Duration) error {
	for began := time.Now(); ; {
		err := e.Begin(ctx, w)
		waited := time.Since(began)
		if !errors.Is(err, ErrPending) || waited >= timeout {
			return err
		}
		if backoff.Sleep(ctx, pollAfter(waited)) != nil {
			return err
		}
	}
}

// pollAfter adds little to a wait, however long that has been.
func pollAfter(waited time.Duration) time.Duration { return min(max(waited/32, quickPoll), calmPoll) }

func (e *Reconciler) inTurn(ctx context.Context, do func() error) error {
	select {
	case e.turn <- struct{}{}:
	case <-ctx.Done():
		return ctx.Err()
	}
	defer func() { <-e.turn }()
	return do()
}

// Send is Volume.Send, and then keeps the store close behind the volume for a while.
func (e *Reconciler) Send(ctx context.Context, name string, me store.Host, progress func(done, total int64)) error {
	defer e.note(func() { e.readyUntil = time.Now().Add(readyTime) })
	return e.inTurn(ctx, func() error {
		// Each round sends what was written during the one before.
		const rounds = 4
		for range rounds {
			changed := e.changed()
			if err := e.Volume.Send(ctx, name, me, PushOptions{Bulk: true, Progress: progress}); err != nil {
				return err
			}
			if e.pushed, e.pushedAt = changed, time.Now(); e.changed()-changed < readyBytes {
				break
			}
		}
		return nil
	})
}

// EndMigration is Volume.EndMigration or, with force, MakeIndependent if that fails. It then returns why the
// other hosts could not be told.
func (e *Reconciler) EndMigration(ctx context.Context, force bool) (untold, err error) {
	err = e.inTurn(ctx, func() error {
		err := e.Volume.EndMigration(ctx, force)
		// After a race the store is up, and a second try can tell it.
		if err == nil || !force || ctx.Err() != nil || errors.Is(err, store.ErrTaken) || errors.Is(err, ErrPending) {
			return err
		}
		if e.LocalRecord().Migratable() {
			untold = err
		}
		return e.MakeIndependent()
	})
	return untold, err
}

// Run returns when ctx ends. It makes no request for a volume that is not migratable.
func (e *Reconciler) Run(ctx context.Context) {
	var trouble string
	for known := e.LocalRecord(); ctx.Err() == nil; {
		var again <-chan time.Time
		if e.LocalRecord().Migratable() {
			var pause time.Duration
			err := e.inTurn(ctx, func() (err error) { pause, err = e.reconcile(ctx); return err })
			switch {
			case err == nil:
				trouble = ""
			case errors.Is(err, store.ErrTaken), errors.Is(err, ErrPending), ctx.Err() != nil:
				pause = quickPoll
			default:
				if pause = max(pause, calmPoll/4); trouble != err.Error() {
					e.log.Warn("cannot reconcile the volume's ownership with the store, and will try again", zap.Error(err))
				}
				trouble = err.Error()
			}
			known, again = e.noteOwner(ctx, known), time.After(pause)
		}
		select {
		case <-again:
		case <-e.wake:
		case <-ctx.Done():
		}
	}
}

// reconcile returns how long to wait for the next time.
func (e *Reconciler) reconcile(ctx context.Context) (time.Duration, error) {
	changed := e.changed()
	c, pause := e.plan(changed)
	before := e.LocalRecord().Ownership.Version
	err := e.Reconcile(ctx, c)
	if c.Push && e.LocalRecord().Ownership.Version != before {
		e.pushed, e.pushedAt = changed, time.Now()
	}
	if c.Precopy && err == nil {
		e.precopied = changed
	}
	return pause, err
}

func (e *Reconciler) plan(changed int64) (c Tasks, pause time.Duration) {
	p := e.LocalRecord()
	e.mu.Lock()
	defer e.mu.Unlock()
	pause = calmPoll
	if e.waiting > 0 {
		if c.Awaiting = time.Since(e.waitedFrom) >= awaitAfter; !c.Awaiting {
			pause = awaitAfter
		}
	}
	if !p.Here() {
		// The first push after a claim ends the source's chance to get the VM back.
		e.readyUntil, e.pushedAt = time.Time{}, time.Now()
		return c, pause
	}
	ready := p.Ownership.Awaited.ID != "" || time.Now().Before(e.readyUntil)
	c.SkipDedup, c.Precopy = ready, e.logging && changed != e.precopied
	c.Push = !e.logging && changed != e.pushed && (ready && (e.pushed < 0 || changed-e.pushed >= readyBytes) || time.Since(e.pushedAt) >= calmPush)
	switch age := time.Since(e.stopped); {
	case e.logging:
		pause = roundGap
	case e.stopped.IsZero() && ready:
		pause = calmPoll / 4
	case e.stopped.IsZero():
	case e.migrating && age < leavingTime:
		c.Leaving, c.Lingering, pause = true, age >= lingerAfter, pollAfter(age)
	default:
		c.Lingering, pause = age >= lingerAfter, min(pause, max(age/4, awaitAfter))
	}
	// A claim keeps its stop until the next push, and its VM may not have started yet.
	starting := time.Since(e.started) <= SettleTime || e.waiting > 0 && !p.Ownership.Offered && p.Ownership.Stop.Point != ""
	c.Tidy = !e.logging && !c.Leaving && !starting
	return c, pause
}

const onlyHere = "what was written here since its last push is in no other, and becomes a snapshot if the volume comes back"

// noteOwner logs a change of owner, and saves it for commands that cannot reach the store.
func (e *Reconciler) noteOwner(ctx context.Context, known LocalRecord) LocalRecord {
	p := e.LocalRecord()
	if known.owns() && known.Name == p.Name && p.Migratable() && p.Me != known.Me && !p.owns() {
		e.log.Error("this pool is an old image or a twin of the volume's owner, so writes to this copy fail; "+onlyHere, zap.String("host", p.Ownership.Owner.Name))
	}
	if p.Me != known.Me || p.Ownership.Since == known.Ownership.Since || p.owns() {
		return p
	}
	if known.Here() && p.Ownership.Seized {
		e.log.Error("another host has taken the volume over, so writes to this copy fail; "+onlyHere, zap.String("host", p.Ownership.Owner.Name))
	} else {
		e.log.Info("the volume has gone to another host", zap.String("host", p.Ownership.Owner.Name))
	}
	if err := e.inTurn(ctx, func() error { return e.save(0) }); err != nil && !errors.Is(err, ErrPending) && ctx.Err() == nil {
		e.log.Warn("cannot note where the volume went", zap.Error(err))
	}
	return p
}
