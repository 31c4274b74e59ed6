package fill

import (
	"context"
	"errors"
	"fmt"
	"time"

	"go.uber.org/zap"

	"vhost-dedup/dedup/internal/core"
)

// Remotes finds versions by their references. Its methods and those of a Remote are
// called from many goroutines, and must return soon after ctx ends.
type Remotes interface {
	// Pin keeps a version from being removed. It may be pinned already.
	Pin(ctx context.Context, ref string) error
	// Open is called when the version is first needed, and until it succeeds.
	Open(ctx context.Context, ref string) (Remote, error)
	// Unpin says that the pool durably needs the version no more. It is called until
	// it succeeds, after restarts too, so the pin may be gone or never have been made.
	// It never runs beside a Pin of the same reference.
	Unpin(ctx context.Context, ref string) error
}

// Remote is the content of one version. An error that matches ErrDamaged fails the
// reads that need that part, which a *RemoteDamageError can narrow down. Any other is
// an outage: they wait, and the pool tries again.
type Remote interface {
	// ReadAt fills all of p, holes too, with content that it has authenticated. The
	// range lies within the version, begins with a block, and is at most 1 MiB.
	ReadAt(ctx context.Context, p []byte, off int64) error
	// NextData returns the first run of bytes at or after off that may be other than
	// zeros. If there is none, start is the version's size: no error stands for that.
	NextData(ctx context.Context, off int64) (start, end int64, err error)
}

// A RemoteDamageError is ErrDamaged that says exactly which parts of a version it
// costs. A ReadAt that returns one has filled in all else.
type RemoteDamageError struct {
	Lost []core.Range // ascending whole blocks; they may reach beyond what was asked for
	Err  error
}

func (e *RemoteDamageError) Error() string   { return e.Err.Error() }
func (e *RemoteDamageError) Unwrap() []error { return []error{e.Err, core.ErrDamaged} }

var (
	errNoRemotes    = fmt.Errorf("%w options: a lazy volume needs its remote, and the pool was opened without any", core.ErrInvalid)
	errOutage       = errors.New("the remote does not answer")
	errRemoteDamage = errors.New("fetch from the remote")
)

// call runs work on the remote, which it opens first if need be.
func (f *fetcher) call(ctx context.Context, work func(Remote) error) (err error) {
	if err := ctx.Err(); err != nil {
		return err
	}
	if f.remotes == nil {
		return errNoRemotes
	}
	select {
	case f.opening <- struct{}{}:
	case <-ctx.Done():
		return ctx.Err()
	}
	remote := f.remote
	if remote == nil {
		if remote, err = f.remotes.Open(ctx, f.ref); err == nil {
			f.remote = remote
		} else if errors.Is(err, core.ErrDamaged) {
			err = &RemoteDamageError{[]core.Range{{Length: f.size}}, err}
		}
	}
	if <-f.opening; err == nil {
		err = work(remote)
	}
	if ctx.Err() != nil {
		return ctx.Err()
	}
	return f.noteOutcome(err)
}

// noteOutcome begins a rest if a call has shown an outage.
func (f *fetcher) noteOutcome(err error) error {
	if errors.Is(err, core.ErrDamaged) {
		f.failures.Add(1)
		return fmt.Errorf("%w: %w", errRemoteDamage, err)
	}
	var wasDown bool
	var rest time.Duration
	f.tell(func() {
		if wasDown = f.outage.Failing(); err == nil {
			f.outage.Reset()
		} else if !f.resting {
			rest, f.resting = f.outage.Next(), true
		}
	})
	if err == nil {
		if wasDown {
			f.trouble.Store(nil)
			f.Log.Info("the remote answers again", zap.String("version", f.ref))
		}
		return nil
	}
	f.outages.Add(1)
	if f.trouble.Store(new(err.Error())); !wasDown {
		f.Log.Failure("a remote does not answer; the reads that need it wait", err, zap.String("version", f.ref))
	}
	if rest > 0 {
		f.Scheduler.Go(&f.jobs, func() {
			f.Scheduler.Sleep(f.ctx, rest)
			f.schedule(func() { f.resting = false })
		})
	}
	return errOutage
}
