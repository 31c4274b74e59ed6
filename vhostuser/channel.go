package vhostuser

import (
	"context"
	"sync"

	"golang.org/x/sys/unix"
)

const backendConfigChange request = 2

// backendChannel carries messages from the back end to the front end.
// It is safe for concurrent use.
type backendChannel struct {
	mu   sync.Mutex
	file *descriptor // nil if the front end gave none
	// configKnown says that the front end has read the current configuration.
	// After a reconnect it has not: QEMU keeps the copy from before.
	configKnown bool
	// started says that a ring runs. Until then QEMU ignores announcements.
	started bool
	changed chan struct{} // if not nil, closed by the next update
}

// update changes the fields, and wakes those who wait on them.
func (c *backendChannel) update(change func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	change()
	if c.changed != nil {
		close(c.changed)
		c.changed = nil
	}
}

// set replaces the channel's socket; nil closes it.
func (c *backendChannel) set(file *descriptor) {
	c.update(func() {
		c.file.close()
		c.file = file
		c.announceLocked()
	})
}

// setStarted repeats, at each start, an announcement that is still unanswered.
func (c *backendChannel) setStarted(started bool) {
	c.update(func() {
		if c.started != started {
			c.started = started
			c.announceLocked()
		}
	})
}

// configRead must be called before the configuration is copied for the front
// end, so that a concurrent change is announced and not lost.
func (c *backendChannel) configRead() { c.update(func() { c.configKnown = true }) }

func (c *backendChannel) configChanged() {
	c.update(func() {
		c.configKnown = false
		c.announceLocked()
	})
}

// pendingLocked reports whether the front end both needs and would heed an
// announcement.
func (c *backendChannel) pendingLocked() bool { return !c.configKnown && c.started && c.file != nil }

func (c *backendChannel) announceLocked() {
	if c.pendingLocked() {
		// A full socket already holds this very message.
		m := message{request: backendConfigChange, flags: flagVersion}
		_ = unix.Send(c.file.fd, m.encode(), unix.MSG_DONTWAIT|unix.MSG_NOSIGNAL)
	}
}

// awaitConfigRead reports whether the front end has read the configuration. It
// waits for as long as an announcement may yet be answered.
func (c *backendChannel) awaitConfigRead(ctx context.Context) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.waitLocked(ctx, c.pendingLocked)
	return c.configKnown
}

// awaitStart waits for a ring to run, unless an update finds that it is futile.
func (c *backendChannel) awaitStart(ctx context.Context, futile func() bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.waitLocked(ctx, func() bool { return !c.started && !futile() })
}

// waitLocked waits for updates for as long as while holds and ctx lasts.
func (c *backendChannel) waitLocked(ctx context.Context, while func() bool) {
	for while() && ctx.Err() == nil {
		if c.changed == nil {
			c.changed = make(chan struct{})
		}
		changed := c.changed
		c.mu.Unlock()
		select {
		case <-changed:
		case <-ctx.Done():
		}
		c.mu.Lock()
	}
}
