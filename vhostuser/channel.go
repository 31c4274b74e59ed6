package vhostuser

import (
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
}

// set replaces the channel's socket; nil closes it.
func (c *backendChannel) set(file *descriptor) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.file.close()
	c.file = file
}

// configRead must be called before the configuration is copied for the front
// end, so that a concurrent change is announced and not lost.
func (c *backendChannel) configRead() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.configKnown = true
}

func (c *backendChannel) configChanged() {
	c.mu.Lock()
	c.configKnown = false
	c.mu.Unlock()
	c.announceConfig()
}

// announceConfig asks the front end to read the configuration, unless it has.
// QEMU ignores this while the device is stopped, so every start repeats it.
func (c *backendChannel) announceConfig() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.file == nil || c.configKnown {
		return
	}
	// A full socket already holds this very message.
	m := message{request: backendConfigChange, flags: flagVersion}
	_ = unix.Send(c.file.fd, m.encode(), unix.MSG_DONTWAIT|unix.MSG_NOSIGNAL)
}
