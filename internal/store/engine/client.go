package engine

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"vhost-dedup/internal/base/backoff"
)

const (
	attempts     = 10
	giveUpAfter  = time.Minute // of attempts that are slow to fail
	firstPause   = 50 * time.Millisecond
	longestPause = 3 * time.Second
)

// Stats counts what a Client has done. Bytes are those of objects and of listed
// names, without the protocol's own.
type Stats struct {
	Requests      int64 // attempts, failed ones too
	BytesSent     int64
	BytesReceived int64
	Outages       int64
	Waiting       int64 // requests that have failed and are being tried again now
}

// Client adds retries and counters to an Engine.
type Client struct {
	engine   Engine
	onOutage func(cause error)

	requests, sent, received atomic.Int64

	mu               sync.Mutex
	waiting, outages int64
	down             bool
}

// NewClient takes over e. If not nil, onOutage is called with the cause when
// requests begin to fail, and with nil when they succeed again.
func NewClient(e Engine, onOutage func(cause error)) *Client {
	if onOutage == nil {
		onOutage = func(error) {}
	}
	return &Client{engine: e, onOutage: onOutage}
}

// Stats returns the counters.
func (c *Client) Stats() Stats {
	c.mu.Lock()
	defer c.mu.Unlock()
	return Stats{c.requests.Load(), c.sent.Load(), c.received.Load(), c.outages, c.waiting}
}

// Close drops idle connections.
func (c *Client) Close() { c.engine.Close() }

// KeepsDeleted reports whether a Delete has been seen to free no space.
func (c *Client) KeepsDeleted() bool {
	s3, ok := c.engine.(*S3)
	return ok && s3.KeepsDeleted()
}

// trackOutage counts requests that begin or cease to wait, and tells of changes.
func (c *Client) trackOutage(waiting int64, cause error, answered bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.waiting += waiting
	switch {
	case cause != nil && !c.down:
		c.down = true
		c.outages++
		c.onOutage(cause)
	case answered && c.down && c.waiting == 0:
		c.down = false
		c.onOutage(nil)
	}
}

// retry is the one place where requests are repeated. The pauses are partly random,
// so that hosts do not return from an outage in step.
func (c *Client) retry(ctx context.Context, attempt func() error) error {
	var waiting int64
	var answered bool
	defer func() { c.trackOutage(-waiting, nil, answered) }()
	began, pauses := time.Now(), backoff.Backoff{First: firstPause, Last: longestPause}
	for tries := 1; ctx.Err() == nil; tries++ {
		c.requests.Add(1)
		err := attempt()
		switch answered = err == nil || errors.Is(err, ErrNotFound) || errors.Is(err, ErrExists); {
		case answered:
			return err
		case ctx.Err() != nil:
			return context.Cause(ctx)
		case isPermanent(err):
			return err
		case tries == attempts || tries > 2 && time.Since(began) > giveUpAfter:
			return fmt.Errorf("%w: %w", ErrUnreachable, err)
		}
		c.trackOutage(1-waiting, err, false)
		waiting = 1
		half := pauses.Next() / 2
		_ = backoff.Sleep(ctx, half+rand.N(half)) // the loop sees the end of ctx
	}
	return context.Cause(ctx)
}

// write is retry for a request that changes the store.
func (c *Client) write(ctx context.Context, attempt func() error) error {
	err := c.retry(ctx, attempt)
	if isPermanent(err) && !errors.Is(err, ErrNoStore) && !errors.Is(err, ErrNoBucket) {
		return refusedWriteError{err}
	}
	return err
}

// Get is Engine.Get with retries.
func (c *Client) Get(ctx context.Context, name string, offset int64, buf []byte) (n int, err error) {
	err = c.retry(ctx, func() error {
		n, err = c.engine.Get(ctx, name, offset, buf)
		c.received.Add(int64(n))
		return err
	})
	return n, err
}

// Create is Engine.Create with retries. An attempt that seemed to fail may be
// what took the name, so it reads back how the object begins. The first 64
// bytes of the first part must therefore be unique to this call.
func (c *Client) Create(ctx context.Context, name string, parts ...[]byte) error {
	return c.write(ctx, func() error {
		c.sent.Add(length(parts))
		err := c.engine.Create(ctx, name, parts)
		if !errors.Is(err, ErrExists) {
			return err
		}
		start := make([]byte, min(len(parts[0]), 64))
		c.requests.Add(1)
		n, err := c.engine.Get(ctx, name, 0, start)
		c.received.Add(int64(n))
		switch {
		case errors.Is(err, ErrNotFound):
			return fmt.Errorf("%s came and went, or the server takes a delete marker for an object", name)
		case err == nil && !bytes.Equal(start[:n], parts[0][:len(start)]):
			return ErrExists
		}
		return err
	})
}

// Put is Engine.Put with retries.
func (c *Client) Put(ctx context.Context, name string, parts ...[]byte) error {
	return c.write(ctx, func() error {
		c.sent.Add(length(parts))
		return c.engine.Put(ctx, name, parts)
	})
}

// Delete is Engine.Delete with retries.
func (c *Client) Delete(ctx context.Context, name string) error {
	return c.write(ctx, func() error { return c.engine.Delete(ctx, name) })
}

// List is Engine.List with retries.
func (c *Client) List(ctx context.Context, prefix, after string) (found []Object, err error) {
	err = c.retry(ctx, func() error {
		found, err = c.engine.List(ctx, prefix, after)
		return err
	})
	for _, object := range found {
		c.received.Add(int64(len(object.Name)))
	}
	return found, err
}

// Folders is Engine.Folders with retries.
func (c *Client) Folders(ctx context.Context, prefix string) (found []string, err error) {
	err = c.retry(ctx, func() error {
		found, err = c.engine.Folders(ctx, prefix)
		return err
	})
	for _, name := range found {
		c.received.Add(int64(len(name)))
	}
	return found, err
}
