package vsock

import (
	"context"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"testing"
	"time"

	"go.uber.org/goleak"
	"golang.org/x/sys/unix"

	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/memfile"
	"vhost-dedup/virtio"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	guestCID   = 3
	openPort   = 1000
	closedPort = 1001

	// Each queue has one descriptor in use, with one buffer, in an area of
	// guest memory of its own.
	ringSize    = 4
	availableAt = 0x100
	usedAt      = 0x200
	bufferAt    = 0x1000
	areaSize    = 128 << 10

	timeout = 30 * time.Second // turns a hang into a failure
)

// driver plays a guest and the transport.
type driver struct {
	t       *testing.T
	device  virtio.Device
	memory  *virtio.Memory
	queues  [numQueues]*virtio.Queue
	offered [numQueues]uint16
	taken   uint16 // from the RX queue

	streams chan net.Conn // the host's ends
	reports []error
}

func newDriver(t *testing.T) *driver {
	ram := memfile.New(t, numQueues*areaSize)
	d := &driver{t: t, streams: make(chan net.Conn, 4*maxConnections)}
	var err error
	d.memory, err = virtio.NewMemory([]virtio.Region{{Size: numQueues * areaSize, File: ram}})
	assert.OK(t, err)
	t.Cleanup(d.memory.Release)
	d.device, err = New(Config{CID: guestCID, Dial: d.dial, Report: func(err error) { d.reports = append(d.reports, err) }})
	assert.OK(t, err)
	t.Cleanup(d.device.Close)
	d.device.SetMemory(d.memory)
	d.start()
	return d
}

// halfCloser is a pipe on which a half-close arrives as the text "EOF".
type halfCloser struct{ net.Conn }

func (h halfCloser) CloseWrite() error {
	_, err := io.WriteString(h, "EOF")
	return err
}

func (d *driver) dial(ctx context.Context, port uint32) (io.ReadWriteCloser, error) {
	if port != openPort {
		return nil, errors.New("refused")
	}
	near, far := net.Pipe()
	if err := far.SetDeadline(time.Now().Add(timeout)); err != nil {
		return nil, err
	}
	select {
	case d.streams <- far:
		return halfCloser{near}, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func area(queue int) virtio.GPA { return virtio.GPA(queue * areaSize) }

// start starts the queues, or stops and resumes them.
func (d *driver) start() {
	for i, old := range d.queues {
		config := virtio.QueueConfig{Size: ringSize, Descriptors: area(i), Available: area(i) + availableAt, Used: area(i) + usedAt}
		if old != nil {
			config.Next = old.Next()
		}
		q, err := virtio.NewQueue(d.memory, config)
		assert.OK(d.t, err)
		d.queues[i] = q
		d.device.SetQueue(i, nil)
		d.device.SetQueue(i, q)
	}
}

func (d *driver) reboot() {
	assert.OK(d.t, d.memory.Write(make([]byte, numQueues*areaSize), 0))
	d.queues, d.offered, d.taken = [numQueues]*virtio.Queue{}, [numQueues]uint16{}, 0
	d.start()
}

var le = binary.LittleEndian

func (d *driver) offer(queue int, at virtio.GPA, length uint32) {
	flags := uint32(0)
	if queue == queueRX {
		flags = 2 // writable
	}
	d.offered[queue]++
	assert.OK(d.t, d.memory.Write(le.AppendUint32(le.AppendUint32(le.AppendUint64(nil, uint64(at)), length), flags), area(queue)))
	assert.OK(d.t, d.memory.Write(le.AppendUint16(nil, d.offered[queue]), area(queue)+availableAt+2))
}

func (d *driver) used(queue int) uint16 {
	var index [2]byte
	assert.OK(d.t, d.memory.Read(index[:], area(queue)+usedAt+2))
	return le.Uint16(index[:])
}

// pass polls the device, and returns what broke a queue.
func (d *driver) pass() error {
	d.device.Poll()
	_, rx := d.queues[queueRX].Publish()
	_, tx := d.queues[queueTX].Publish()
	return errors.Join(rx, tx)
}

// sendRaw requires that the device takes the packet at once, whatever its state.
func (d *driver) sendRaw(packet []byte) {
	d.t.Helper()
	assert.OK(d.t, d.memory.Write(packet, area(queueTX)+bufferAt))
	d.offer(queueTX, area(queueTX)+bufferAt, uint32(len(packet)))
	assert.OK(d.t, d.pass())
	if d.used(queueTX) != d.offered[queueTX] {
		d.t.Fatal("the device left a packet in its queue")
	}
}

func (d *driver) send(h header, payload []byte) {
	d.t.Helper()
	raw := h.encode()
	d.sendRaw(append(raw[:], payload...))
}

// tryReceive lends a buffer, and returns the packet in it if there is one.
func (d *driver) tryReceive() (header, []byte, bool) {
	d.t.Helper()
	const bufferSize = headerSize + 4096
	if d.offered[queueRX] == d.taken {
		d.offer(queueRX, area(queueRX)+bufferAt, bufferSize)
	}
	assert.OK(d.t, d.pass())
	if d.used(queueRX) == d.taken {
		return header{}, nil, false
	}
	d.taken++
	buffer := make([]byte, bufferSize)
	assert.OK(d.t, d.memory.Read(buffer, area(queueRX)+bufferAt))
	h := parseHeader((*[headerSize]byte)(buffer))
	return h, buffer[headerSize:][:h.Length], true
}

// expect waits for a packet as a transport would, so a lost wake-up fails it.
func (d *driver) expect(op operation) (header, []byte) {
	d.t.Helper()
	for {
		if h, payload, ok := d.tryReceive(); ok {
			if h.Op != op || h.DstCID != guestCID {
				d.t.Fatalf("got %+v, want operation %d", h, op)
			}
			return h, payload
		}
		if d.device.Park() {
			wait := []unix.PollFd{{Fd: int32(d.device.WaitFDs()[0]), Events: unix.POLLIN}}
			if n, err := unix.Poll(wait, int(timeout.Milliseconds())); n == 0 && err == nil {
				d.t.Fatalf("no packet came; want operation %d", op)
			}
		}
	}
}

// packet returns a well-formed header from a guest's port to openPort.
func packet(port uint32, op operation, length int) header {
	return header{
		SrcCID: guestCID, DstCID: hostCID, SrcPort: port, DstPort: openPort,
		Type: typeStream, Op: op, Length: uint32(length), BufAlloc: window,
	}
}

// connect opens a connection from port, and returns the host's end.
func (d *driver) connect(port uint32) net.Conn {
	d.t.Helper()
	d.send(packet(port, opRequest, 0), nil)
	if h, _ := d.expect(opResponse); h.DstPort != port || h.SrcPort != openPort || h.BufAlloc != window {
		d.t.Fatalf("response %+v", h)
	}
	return <-d.streams
}
