package dedup

import "context"

// A longJob is work that a user waits for, and that gives way to guests.
type longJob struct {
	pool        *Pool
	ctx         context.Context //nolint:containedctx // lives for one call
	pace        *pacer
	progress    func(done, total int64) // may be nil
	done, total int64
}

func (p *Pool) newLongJob(ctx context.Context, progress func(done, total int64)) *longJob {
	return &longJob{pool: p, ctx: ctx, pace: p.newPacer(), progress: progress}
}

// advance follows each piece of work, and may rest. An error ends the job.
func (j *longJob) advance(units int64) error {
	j.pace.step()
	return j.advanceAtOnce(units)
}

// advanceAtOnce is advance for work that guests are waiting for.
func (j *longJob) advanceAtOnce(units int64) error {
	j.count(units)
	return j.ended()
}

func (j *longJob) count(units int64) {
	// The total was an estimate, since guests go on writing.
	if j.done += units; j.progress != nil {
		j.progress(min(j.done, j.total), j.total)
	}
}

// ended returns why the job must stop, or nil.
func (j *longJob) ended() error {
	if j.pool.hurried.Load() {
		return errClosed
	}
	return j.ctx.Err()
}

// finish reports that nothing is left.
func (j *longJob) finish() {
	if j.progress != nil {
		j.progress(j.total, j.total)
	}
}
