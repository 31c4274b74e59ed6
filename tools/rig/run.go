package rig

import (
	"context"
	"errors"
	"fmt"
	"os/exec"
	"time"

	"golang.org/x/sync/errgroup"

	"vhost-dedup/internal/testkit/workload"
)

// Command runs a program, and puts its output in the error if it fails.
func Command(ctx context.Context, name string, args ...string) error {
	if out, err := exec.CommandContext(ctx, name, args...).CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w\n%s", name, err, out)
	}
	return nil
}

// Timed returns the seconds that do takes.
func Timed(do func() error) (float64, error) {
	start := time.Now()
	err := do()
	return time.Since(start).Seconds(), err
}

// Together runs n calls of do at once. The first error cancels the others.
func Together(ctx context.Context, n int, do func(ctx context.Context, i int) error) error {
	group, ctx := errgroup.WithContext(ctx)
	for i := range n {
		group.Go(func() error { return do(ctx, i) })
	}
	return group.Wait()
}

// InTurn runs n calls of do one after another. Each round has the next go first,
// so that a drift in the machine's speed favours none.
func InTurn(round, n int, do func(i int) error) (err error) {
	for turn := 0; turn < n && err == nil; turn++ {
		err = do((round + turn) % n)
	}
	return err
}

// Age overwrites as many random blocks as v has, times over. They are drawn with
// replacement, so no extent ever empties by itself.
func Age(ctx context.Context, v *workload.Volume, times int) error {
	done := func(issued int) bool { return issued == times*len(v.Blocks) || ctx.Err() != nil }
	_, err := v.Run(workload.Job{Write: true, Random: true, Depth: 32, Until: done})
	return err
}

// Sleep waits for d, unless ctx ends first.
func Sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(d):
		return nil
	}
}

// ErrTimeout is in Poll's error once its limit has passed.
var ErrTimeout = errors.New("timed out")

// Poll calls done at an interval until it is true or fails.
func Poll(ctx context.Context, what string, interval, limit time.Duration, done func() (bool, error)) error {
	for start := time.Now(); time.Since(start) < limit; {
		if ok, err := done(); ok || err != nil {
			return err
		}
		if err := Sleep(ctx, interval); err != nil {
			return err
		}
	}
	return fmt.Errorf("%w after %v of waiting for %s", ErrTimeout, limit, what)
}
