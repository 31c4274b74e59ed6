// Package vsock is a virtio socket device whose guest can open streams to the
// host. Connections from the host to the guest are not offered.
//
// The guest sends packets on one queue and lends empty buffers on another.
// Neither side may send more than the other has announced room for, so the
// device can always take the guest's next packet, however slow a stream is.
package vsock

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"sync"

	"golang.org/x/sys/unix"

	"vhost-dedup/virtio"
)

// The queues, named as the guest sees them. The front end keeps the third, for
// events.
const (
	queueRX = iota
	queueTX
	numQueues
)

const (
	// maxConnections bounds memory and goroutines. More are refused.
	maxConnections = 64
	// maxResets bounds the refusals that wait for a buffer. More are dropped,
	// and the guest's attempts time out.
	maxResets = 256
	// packetsPerPoll bounds what one Poll takes from the guest.
	packetsPerPoll = 64
)

// Config describes a device.
type Config struct {
	// CID is the guest's address, from 3 to 2^32 - 2.
	CID uint32
	// Dial opens the host's end of a connection to port. It runs on a goroutine
	// of its own and must return once ctx ends. Closing the stream must end a
	// Read or Write that is under way. If the stream has a CloseWrite method,
	// that passes on the guest's half-close.
	Dial func(ctx context.Context, port uint32) (io.ReadWriteCloser, error)
	// Report, if not nil, is told of each packet that is rejected. The guest
	// decides how often that is.
	Report func(error)
}

// Validate reports what, if anything, New would refuse in c.
func (c Config) Validate() error {
	const anyCID = 1<<32 - 1
	if c.CID <= hostCID || c.CID == anyCID {
		return fmt.Errorf("vsock: CID %d is reserved; choose one from %d to %d", c.CID, hostCID+1, uint32(anyCID-1))
	}
	if c.Dial == nil {
		return errors.New("vsock: Config.Dial is nil")
	}
	return nil
}

// ports identifies a connection.
type ports struct{ guest, host uint32 }

type device struct {
	config Config
	wakeFD int

	queues    [numQueues]*virtio.Queue
	stoppedAt uint16 // where the TX queue last stopped
	chain     virtio.Chain

	connections map[ports]*connection
	resets      []header
	// slots has an entry for each connection whose goroutines have yet to end.
	slots   chan struct{}
	running sync.WaitGroup
}

// New returns a device for one front end. Closing it closes every stream.
func New(config Config) (virtio.Device, error) {
	if err := config.Validate(); err != nil {
		return nil, err
	}
	wakeFD, err := unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	if err != nil {
		return nil, fmt.Errorf("vsock: %w", os.NewSyscallError("eventfd", err))
	}
	return &device{
		config:      config,
		wakeFD:      wakeFD,
		connections: make(map[ports]*connection),
		slots:       make(chan struct{}, maxConnections),
	}, nil
}

func (*device) Features() virtio.Features   { return 0 }
func (*device) NumQueues() int              { return numQueues }
func (*device) SetFeatures(virtio.Features) {}
func (*device) SetMemory(*virtio.Memory)    {}
func (d *device) WaitFDs() []int            { return []int{d.wakeFD} }

func (d *device) Config() []byte {
	return binary.LittleEndian.AppendUint64(nil, uint64(d.config.CID))
}

func (*device) WriteConfig([]byte, int) error {
	return errors.New("vsock: the configuration is read-only")
}

// SetQueue keeps connections through a pause, but not through a reboot. Nothing
// announces a reboot, except that the queue does not resume where it stopped.
func (d *device) SetQueue(index int, q *virtio.Queue) {
	if index == queueTX {
		if old := d.queues[queueTX]; old != nil {
			d.stoppedAt = old.Next()
		}
		if q != nil && q.Next() != d.stoppedAt {
			d.dropAll()
		}
	}
	d.queues[index] = q
}

func (d *device) Poll() bool {
	received := d.receive()
	return d.transmit() || received
}

func (d *device) Park() bool {
	var count [8]byte
	_, _ = unix.Read(d.wakeFD, count[:]) // fails if nobody has called wake
	return !d.Poll()
}

// wake makes the transport poll. Any goroutine may call it.
func (d *device) wake() {
	_, _ = unix.Write(d.wakeFD, []byte{0: 1, 7: 0}) // fails only if already signalled
}

func (d *device) Close() {
	d.dropAll()
	d.running.Wait()
	_ = unix.Close(d.wakeFD)
}

func (d *device) drop(id ports) {
	if c := d.connections[id]; c != nil {
		c.abort()
		delete(d.connections, id)
	}
}

func (d *device) dropAll() {
	for id := range d.connections {
		d.drop(id)
	}
	d.resets = nil
}

// receive takes packets from the guest.
func (d *device) receive() bool {
	tx, n := d.queues[queueTX], 0
	for ; tx != nil && n < packetsPerPoll && tx.Pop(&d.chain); n++ {
		if err := d.handle(&d.chain.Readable); err != nil && d.config.Report != nil {
			d.config.Report(fmt.Errorf("vsock: %w", err))
		}
		tx.Push(&d.chain, 0)
	}
	return n > 0
}

func (d *device) handle(packet *virtio.Stream) error {
	var raw [headerSize]byte
	if err := packet.CopyIn(raw[:], 0); err != nil {
		return fmt.Errorf("packet header: %w", err)
	}
	h := parseHeader(&raw)
	if h.SrcCID != uint64(d.config.CID) {
		return fmt.Errorf("packet from CID %d, which is not the guest's", h.SrcCID)
	}
	if h.DstCID != hostCID || h.Type != typeStream {
		d.refuse(h)
		return fmt.Errorf("packet of type %d for CID %d; only streams to the host are served", h.Type, h.DstCID)
	}

	id := ports{guest: h.SrcPort, host: h.DstPort}
	var err error
	switch c := d.connections[id]; {
	case h.Op == opReset:
		d.drop(id)
	case h.Op == opRequest:
		d.drop(id) // the guest has forgotten it
		err = d.connect(id, h)
	case c == nil: // in flight when its connection ended
		d.refuse(h)
	default:
		err = c.handle(h, packet)
	}
	if err != nil {
		d.drop(id)
		d.refuse(h)
	}
	return err
}

// refuse answers h with a reset.
func (d *device) refuse(h header) {
	if h.Op != opReset && len(d.resets) < maxResets {
		d.resets = append(d.resets, h.reply(opReset))
	}
}

func (d *device) connect(id ports, request header) error {
	// A connection can outlive its goroutines, and they can outlive it.
	if len(d.connections) == maxConnections || len(d.slots) == maxConnections {
		return fmt.Errorf("more than %d connections", maxConnections)
	}
	d.slots <- struct{}{}
	ctx, cancel := context.WithCancel(context.Background())
	c := newConnection(request, cancel, d.wake)
	d.connections[id] = c
	d.running.Go(func() {
		defer func() { <-d.slots }()
		stream, err := d.config.Dial(ctx, id.host)
		if err != nil {
			c.finish()
			return
		}
		c.relay(ctx, stream)
	})
	return nil
}

// transmit gives the guest pending resets, and a packet from each connection.
func (d *device) transmit() (sent bool) {
	rx := d.queues[queueRX]
	if rx == nil {
		return false
	}
	for len(d.resets) > 0 && d.popBuffer(rx) {
		d.deliver(rx, d.resets[0], nil)
		d.resets, sent = d.resets[1:], true
	}
	for id, c := range d.connections {
		c.mu.Lock()
		op := c.dueLocked()
		if op != 0 && d.popBuffer(rx) {
			h, payload := c.takeLocked(op, d.chain.Writable.Len()-headerSize)
			d.deliver(rx, h, payload)
			sent = true
		} else {
			op = 0
		}
		c.mu.Unlock()
		if op == opReset {
			d.drop(id)
		}
	}
	return sent
}

// popBuffer fetches into d.chain a buffer that can hold a packet with data.
func (d *device) popBuffer(rx *virtio.Queue) bool {
	if !rx.Pop(&d.chain) {
		return false
	}
	if size := d.chain.Writable.Len(); size <= headerSize {
		rx.Fail(fmt.Errorf("vsock: receive buffer of %d bytes has no room for data", size))
		rx.Push(&d.chain, 0)
		return false
	}
	return true
}

func (d *device) deliver(rx *virtio.Queue, h header, payload []byte) {
	raw, buffer := h.encode(), &d.chain.Writable
	if err := errors.Join(buffer.CopyOut(raw[:], 0), buffer.CopyOut(payload, headerSize)); err != nil {
		rx.Fail(fmt.Errorf("vsock: receive buffer: %w", err))
	}
	rx.Push(&d.chain, headerSize+h.Length)
}
