// Package backoff spaces out the attempts at something that keeps failing.
package backoff

import (
	"context"
	"time"
)

// Backoff gives waits that double from First up to Last. It is not safe for concurrent use.
type Backoff struct {
	First, Last time.Duration
	previous    time.Duration
}

// Next returns the wait after one more failure.
func (b *Backoff) Next() time.Duration {
	b.previous = min(max(2*b.previous, b.First), b.Last)
	return b.previous
}

// Failing reports whether there has been a failure since the last Reset.
func (b *Backoff) Failing() bool { return b.previous > 0 }

// Reset follows a success.
func (b *Backoff) Reset() { b.previous = 0 }

// Sleep waits, unless ctx ends first.
func Sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
