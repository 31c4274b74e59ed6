package vsock

import (
	"context"
	"fmt"
	"io"
	"slices"
	"sync"

	"vhost-dedup/virtio"
)

const (
	// window is how many of the guest's bytes a connection will hold.
	window = 256 << 10
	// readSize is how many of the host's.
	readSize = 32 << 10
)

// A connection joins a socket of the guest to a stream of the host. The
// device's goroutine calls handle, dueLocked, takeLocked and abort, which never
// wait. relay does the waiting.
type connection struct {
	route  header // addressed to the guest
	cancel context.CancelFunc
	wake   func()

	mu      sync.Mutex
	changed sync.Cond // for relay's goroutines

	dialled, responded bool
	finished           bool // nothing more will be relayed

	// From the guest to the host.
	toHost        []byte
	received      uint32
	forwarded     uint32 // written to the stream
	announced     uint32 // the value of forwarded that the guest knows
	creditAsked   bool
	guestShutdown uint32

	// From the host to the guest.
	toGuest        []byte
	sent           uint32
	guestBufAlloc  uint32
	guestForwarded uint32
	hostEnded      bool
	endAnnounced   bool
}

func newConnection(request header, cancel context.CancelFunc, wake func()) *connection {
	c := &connection{route: request.reply(0), cancel: cancel, wake: wake, guestBufAlloc: request.BufAlloc}
	c.changed.L = &c.mu
	return c
}

// handle applies one of the guest's packets. An error ends the connection.
func (c *connection) handle(h header, packet *virtio.Stream) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	defer c.changed.Broadcast()
	c.guestBufAlloc, c.guestForwarded = h.BufAlloc, h.Forwarded
	switch h.Op {
	case opData:
		return c.acceptLocked(packet, h.Length)
	case opShutdown:
		c.guestShutdown |= h.Flags & shutdownBoth
	case opCreditRequest:
		c.creditAsked = true
	case opCreditUpdate:
	default:
		return fmt.Errorf("operation %d on an open connection", h.Op)
	}
	return nil
}

func (c *connection) acceptLocked(packet *virtio.Stream, length uint32) error {
	if !c.responded || c.guestShutdown&shutdownSend != 0 {
		return fmt.Errorf("%d bytes on a connection that is not open for them", length)
	}
	if room := window - (c.received - c.forwarded); length > room {
		return fmt.Errorf("%d bytes with credit for %d", length, room)
	}
	start := len(c.toHost)
	grown := slices.Grow(c.toHost, int(length))[:start+int(length)]
	if err := packet.CopyIn(grown[start:], headerSize); err != nil {
		return fmt.Errorf("payload of %d bytes: %w", length, err)
	}
	c.toHost = grown
	c.received += length
	return nil
}

// creditLocked returns how many more bytes the guest has room for.
func (c *connection) creditLocked() uint32 {
	return c.guestBufAlloc - min(c.sent-c.guestForwarded, c.guestBufAlloc)
}

// dueLocked returns the packet that the guest should get next, or 0.
func (c *connection) dueLocked() operation {
	undelivered := len(c.toGuest) > 0 && c.guestShutdown&shutdownReceive == 0
	switch {
	case c.dialled && !c.responded:
		return opResponse
	case undelivered && c.creditLocked() > 0:
		return opData
	case c.finished:
		return opReset
	case c.hostEnded && !undelivered && !c.endAnnounced:
		return opShutdown
	// Each update interrupts the guest, so they are few. Linux also limits
	// what it sends by its own buffer's size, and never asks for credit.
	case c.responded && (c.creditAsked || c.forwarded-c.announced > min(window, c.guestBufAlloc)/2):
		return opCreditUpdate
	}
	return 0
}

// takeLocked returns the packet that dueLocked chose, with at most room bytes
// of payload. The payload is valid until c is unlocked.
func (c *connection) takeLocked(op operation, room int64) (h header, payload []byte) {
	h = c.route
	h.Op, h.BufAlloc, h.Forwarded = op, window, c.forwarded
	c.announced, c.creditAsked = c.forwarded, false
	switch op {
	case opResponse:
		c.responded = true
	case opShutdown:
		h.Flags, c.endAnnounced = shutdownSend, true
	case opData:
		h.Length = uint32(min(int64(len(c.toGuest)), int64(c.creditLocked()), room))
		payload, c.toGuest = c.toGuest[:h.Length], c.toGuest[h.Length:]
		c.sent += h.Length
		c.changed.Broadcast()
	}
	return h, payload
}

// abort closes the stream, or gives up dialling it.
func (c *connection) abort() {
	c.finish()
	c.cancel()
}

func (c *connection) finish() { c.update(func() { c.finished = true }) }

// update makes a change, and wakes whoever must act on it.
func (c *connection) update(change func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	change()
	c.changed.Broadcast()
	if c.dueLocked() != 0 {
		c.wake()
	}
}

// awaitLocked waits until ready holds. It returns false if c finishes first.
func (c *connection) awaitLocked(ready func() bool) bool {
	for !c.finished && !ready() {
		c.changed.Wait()
	}
	return !c.finished
}

// relay moves bytes both ways until ctx ends, and closes stream.
func (c *connection) relay(ctx context.Context, stream io.ReadWriteCloser) {
	c.update(func() { c.dialled = true })
	var both sync.WaitGroup
	both.Go(func() { c.readStream(stream) })
	both.Go(func() {
		defer c.finish()
		c.writeStream(stream)
	})
	<-ctx.Done()
	_ = stream.Close()
	both.Wait()
}

func (c *connection) readStream(stream io.Reader) {
	buffer := make([]byte, readSize)
	for more := true; more; {
		n, err := stream.Read(buffer)
		c.update(func() { c.toGuest, c.hostEnded = buffer[:n], err != nil })
		c.mu.Lock()
		more = err == nil && c.awaitLocked(func() bool { return len(c.toGuest) == 0 })
		c.mu.Unlock()
	}
}

// writeStream returns once the stream fails, or the guest has closed its socket
// and all that it sent is written.
func (c *connection) writeStream(stream io.Writer) {
	var batch []byte
	for {
		c.mu.Lock()
		open := c.awaitLocked(func() bool { return len(c.toHost) > 0 || c.guestShutdown&shutdownSend != 0 })
		batch, c.toHost = c.toHost, batch[:0]
		c.mu.Unlock()
		if !open {
			return
		}
		if len(batch) == 0 {
			break
		}
		if _, err := stream.Write(batch); err != nil {
			return
		}
		c.update(func() { c.forwarded += uint32(len(batch)) })
	}
	if half, ok := stream.(interface{ CloseWrite() error }); ok {
		_ = half.CloseWrite() // a broken stream fails its next read too
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.awaitLocked(func() bool { return c.guestShutdown == shutdownBoth })
}
