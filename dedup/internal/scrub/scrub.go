// Package scrub verifies all that a pool has on its disks while it is in use, and
// repairs what it can.
package scrub

import (
	"context"
	"fmt"
	"sync"
	"time"

	"vhost-dedup/dedup/internal/background"
	"vhost-dedup/dedup/internal/blockstore"
	"vhost-dedup/dedup/internal/check"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/ledger"
	"vhost-dedup/dedup/internal/maps"
	"vhost-dedup/dedup/internal/pager"
	"vhost-dedup/dedup/internal/superblock"
	"vhost-dedup/dedup/internal/volume"
)

// Options configure a scrub.
type Options struct {
	// Borrow, if set, is asked for the content of damaged blocks, as Cache.Borrow is.
	Borrow func(fp core.Fingerprint, block []byte) bool
	// Fetch, if set, is asked next. It may take long, and what it gives is verified.
	Fetch func(ctx context.Context, fp core.Fingerprint, block []byte) bool
	// Progress, if set, is told how far the scrub is.
	Progress func(done, total int64)
}

// Scrubber is one pool's. It makes one scrub at a time.
type Scrubber struct {
	Ledger    *ledger.Ledger
	Store     *blockstore.Store
	Volumes   *volume.Set
	Scheduler *background.Scheduler
	Log       core.Log

	running sync.Mutex
}

// A run is one scrub.
type run struct {
	*Scrubber
	Options
	job     *background.Job
	report  check.Report
	outcome superblock.Scrub
	leaves  maps.Leaves
	// soundFrom is where the last damage ends in the volume that nameDamage is at.
	soundFrom core.LBN
}

// Scrub is dedup.Pool.Scrub.
func (s *Scrubber) Scrub(ctx context.Context, o Options) (check.Report, error) {
	if !s.running.TryLock() {
		return check.Report{}, fmt.Errorf("cannot begin a scrub: %w", core.ErrBusy)
	}
	defer s.running.Unlock()
	r := &run{Scrubber: s, Options: o, job: s.Scheduler.NewJob(ctx, background.Normal, o.Progress)}
	for _, stage := range []func() error{r.begin, r.journal, r.metadata, r.data, r.nameDamage, r.conclude} {
		if err := stage(); err != nil {
			return check.Report{}, err
		}
	}
	r.job.Finish()
	return r.report, nil
}

// begin refuses a pool that has failed, in which it could neither mark nor repair.
func (r *run) begin() error {
	return ledger.Get(r.Ledger, func(tx *ledger.Tx) error {
		r.job.Total = tx.Blocks.Count() + tx.Maps.InUse
		for t := range pager.Tables {
			r.job.Total += int64(tx.Pager.End(t))
		}
		return tx.Failure()
	})
}

// conclude takes a checkpoint, which also makes the journal so far needless.
// So that does not have to be verified.
func (r *run) conclude() error {
	r.Ledger.Exclusive(func(tx *ledger.Tx) {
		r.outcome.Ended, r.outcome.Damaged = time.Now().Unix(), r.outcome.Damaged+tx.Blocks.Damaged()
		if len(r.report.Damaged) > 0 { // a repair may have given up part of a map long ago
			r.outcome.Damaged = max(r.outcome.Damaged, 1)
		}
		tx.Scrub = r.outcome
	})
	return r.Ledger.Checkpoint()
}
