// Package relocate moves a pool's data to another file or device while it is in use.
//
// It copies all extents, verifies them, catches up with those that were written
// meanwhile, and pauses writing for the last few.
package relocate

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"go.uber.org/zap"

	"vhost-dedup/dedup/internal/background"
	"vhost-dedup/dedup/internal/blockstore"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/ledger"
	"vhost-dedup/dedup/internal/space"
)

// Options configure a move.
type Options struct {
	// Force overwrites a destination that holds something.
	Force bool
	// Salvage goes on past blocks that cannot be read. They are damaged from then on.
	Salvage bool
	// Progress, if set, is told how far the move is.
	Progress func(done, total int64)
}

// Report is what a move did.
type Report struct {
	From, To    string // the same if the data was there already
	BytesCopied int64
	// Damaged says that the pool has damaged blocks, and so the old data was left as it is.
	Damaged bool
	// Removed says that the old data was a file that the pool had grown, and is gone.
	Removed bool
}

// Mover is one pool's. It makes one move at a time.
type Mover struct {
	Ledger    *ledger.Ledger
	Store     *blockstore.Store
	Scheduler *background.Scheduler
	Log       core.Log

	running sync.Mutex
}

// Move is dedup.Pool.MoveData, for a path as diskio.FS takes it.
func (m *Mover) Move(ctx context.Context, path string, o Options) (report Report, err error) {
	if !m.running.TryLock() {
		return report, fmt.Errorf("cannot begin a move: %w", core.ErrBusy)
	}
	defer m.running.Unlock()
	if report.From = m.Store.Stats().Path; m.Store.IsAt(path) {
		report.To = report.From
		return report, nil
	}
	r := &run{Mover: m, job: m.Scheduler.NewJob(ctx, background.Normal, o.Progress)}
	var end core.PBN
	var extents int64
	err = ledger.Get(m.Ledger, func(tx *ledger.Tx) error {
		end = tx.Space.BeginCopy()
		extents = tx.Space.Uncopied()
		r.job.Total = extents*space.ExtentBlocks + tx.Blocks.Count()
		return tx.Failure()
	})
	if err != nil {
		return report, err
	}
	if r.to, err = m.Store.OpenDestination(path, o.Force, end, extents*space.ExtentBytes); err != nil {
		return report, err
	}
	r.to.Salvage = o.Salvage
	if err := r.copyAndSwitch(); err != nil {
		return report, errors.Join(err, r.to.Abandon())
	}
	report.To, report.BytesCopied, report.Damaged = m.Store.Stats().Path, r.to.Copied, r.to.Skipped || m.Store.Damaged() > 0
	if report.Removed, err = r.to.Finish(report.Damaged); err != nil {
		m.Log.Warn("the data has moved, but its old place could not be cleared", zap.Error(err))
	}
	r.job.Finish()
	return report, nil
}

// A run is one move.
type run struct {
	*Mover
	job *background.Job
	to  *blockstore.Destination
}

const (
	// LastExtents are few enough to copy while writes wait.
	LastExtents = 16
	// Guests may write faster than the destination. Passes that gain too little are
	// followed by ones that hold them back, and in the end by the switch regardless.
	maxPasses = 12
	// Writes under way get this many milliseconds to end, and this many chances.
	drainPolls, drainTries = 2000, 20
	// betweenPauses is time for the writes that have waited.
	betweenPauses = 5 * time.Millisecond
)

var errNotQuiet = errors.New("writes under way do not come to an end; try again")

func (r *run) copyAndSwitch() error {
	if err := r.copyAll(r.job.Advance); err != nil {
		return err
	}
	if err := r.verify(); err != nil {
		return err
	}
	r.to.ReadBack = true
	for try := 1; ; try++ {
		// The checkpoint of the switch then has little to write.
		if err := r.Ledger.Checkpoint(); err != nil {
			return err
		}
		if err := r.catchUp(); err != nil {
			return err
		}
		if err := r.Store.WithWritesPaused(r.switchOver); !errors.Is(err, errNotQuiet) || try == drainTries {
			return err
		}
		r.Scheduler.Rest(drainPolls * time.Millisecond)
	}
}

func (r *run) catchUp() error {
	behind, before := false, int64(0)
	for range maxPasses {
		left := ledger.Get(r.Ledger, func(tx *ledger.Tx) int64 { return tx.Space.Uncopied() })
		if left <= LastExtents {
			break
		}
		behind, before = behind || before > 0 && left > before/2, left
		pass := func() error { return r.copyAll(r.job.AdvanceAtOnce) }
		if behind {
			pass = r.copyHoldingWritesBack
		}
		if err := pass(); err != nil {
			return err
		}
	}
	return nil
}

func (r *run) switchOver() error {
	if err := r.drain(); err != nil {
		return err
	}
	if err := r.copyAll(r.job.AdvanceAtOnce); err != nil {
		return err
	}
	return r.to.Switch()
}

// drain waits until every write to the old data has been committed or has failed.
func (r *run) drain() error {
	for range drainPolls {
		var quiet bool
		failure := ledger.Get(r.Ledger, func(tx *ledger.Tx) error { quiet = tx.Space.Quiet(); return tx.Failure() })
		if err := cmp.Or(failure, r.job.AdvanceAtOnce(0)); quiet || err != nil {
			return err
		}
		r.Scheduler.Rest(time.Millisecond)
	}
	return errNotQuiet
}
