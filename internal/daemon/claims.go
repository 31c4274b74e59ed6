package daemon

import (
	"context"
	"time"

	"vhost-dedup/internal/base/fault"
)

// jobGrace lets the daemon notice that a job's client has hung up, so that a
// command which follows an interrupted one is not refused.
const jobGrace = 2 * time.Second

type jobKey struct{}

// asJob marks the claims made with the context as a job's: one that lasts as long
// as a client or a store takes. The text completes "the volume is being".
func asJob(ctx context.Context, doing string) context.Context {
	return context.WithValue(ctx, jobKey{}, doing)
}

// A nameClaim keeps other operations off some volumes' names.
type nameClaim struct {
	released  chan struct{}
	job       string          // as given to asJob, or empty
	cancelled <-chan struct{} // closed once the holder only cleans up
}

func newNameClaim(ctx context.Context) *nameClaim {
	job, _ := ctx.Value(jobKey{}).(string)
	return &nameClaim{make(chan struct{}), job, ctx.Done()}
}

// await waits for the release, unless that depends on a job which is still running.
func (c *nameClaim) await(ctx context.Context, name string) error {
	var grace <-chan time.Time
	if c.job != "" {
		grace = time.After(jobGrace)
	}
	for cancelled := c.cancelled; ; {
		select {
		case <-c.released:
			return nil
		case <-ctx.Done():
			return ctx.Err()
		case <-cancelled:
			grace, cancelled = nil, nil
		case <-grace:
			return fault.Conflict.Errorf("volume %q is being %s by another command; wait for that to end, or interrupt it", name, c.job)
		}
	}
}
