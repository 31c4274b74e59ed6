package background

import (
	"cmp"
	"context"
)

// Progress is told how far a job is.
type Progress = func(done, total int64)

// A Job is one run of long work that can be cancelled. One goroutine at a time may use it.
type Job struct {
	*Pacer
	Ctx         context.Context //nolint:containedctx // lives for one call
	Done, Total int64

	progress Progress
}

// NewJob takes a nil progress if nobody is watching.
func (s *Scheduler) NewJob(ctx context.Context, priority Priority, progress Progress) *Job {
	return &Job{Pacer: s.NewPacer(priority), Ctx: ctx, progress: progress}
}

// Advance follows each piece of work, and may rest. An error ends the job.
func (j *Job) Advance(units int64) error {
	j.Step()
	return j.AdvanceAtOnce(units)
}

// Proceed is Advance after work that does not count as progress.
func (j *Job) Proceed() error {
	j.Step()
	return j.ended()
}

func (j *Job) ended() error { return cmp.Or(j.scheduler.Err(), j.Ctx.Err()) }

// AdvanceAtOnce is Advance for work that guests are waiting for.
func (j *Job) AdvanceAtOnce(units int64) error {
	j.Count(units)
	return j.ended()
}

// Count only reports progress. The total is an estimate, since guests go on writing.
func (j *Job) Count(units int64) {
	if j.Done += units; j.progress != nil {
		j.progress(min(j.Done, j.Total), j.Total)
	}
}

// Finish reports that nothing is left.
func (j *Job) Finish() {
	if j.progress != nil {
		j.progress(j.Total, j.Total)
	}
}
