package blk

import (
	"errors"
	"slices"

	"go.uber.org/zap"

	"vhost-dedup/virtio"
)

// MaxInflight is the most requests that a device has with its backend.
const MaxInflight = 1024

const (
	// maxHeldBytes stops fetching while this much data is under way, which
	// bounds the time that a device takes to drain.
	maxHeldBytes = 64 << 20
	// fetchBatch is the most requests that one Poll takes from all rings.
	fetchBatch = 16
)

// A Backend carries out one connection's requests. Its methods are called by
// one goroutine at a time.
type Backend interface {
	// SetMemory reports each new memory table before requests use it, and nil
	// when the connection ends. The backend acquires what it keeps.
	SetMemory(*virtio.Memory)
	// Submit queues a request without blocking.
	Submit(*Request)
	// Poll starts and completes work without waiting for the disk, and
	// reports whether it did any. It must be cheap enough to spin on.
	Poll() bool
	// Park prepares for sleep. If it returns false, Poll has more to do.
	Park() bool
	// WaitFDs returns fixed descriptors that are readable (level-triggered)
	// when Poll has work after Park.
	WaitFDs() []int
	// Close is the last call, made once every request has completed.
	Close()
}

// An Expediter is a Backend that takes its time over some requests, for the sake of
// other guests.
type Expediter interface {
	// Expedite says that the VM stands still until the requests under way are done.
	Expedite()
}

// A Hurrier is an Expediter whose method has the former name.
//
// Deprecated: Implement [Expediter].
type Hurrier interface{ Hurry() }

// An Interrupter is a Backend whose requests can wait for a peer, without end.
type Interrupter interface {
	// Interrupt has a Poll call GiveBack, soon, for the requests under way that do.
	Interrupt()
}

// A Forker is a Backend that can work on several goroutines.
type Forker interface {
	// Fork returns another backend for the same connection and memory, which is
	// closed first. A flush on either covers the writes that both have completed.
	// Their requests may wait for each other, so each is polled while it has any.
	Fork() (Backend, error)
}

// NewDevice returns the device for one connection. It takes over the backend.
func (d *Disk) NewDevice(b Backend) virtio.Device { return d.newDevice(b) }

func (d *Disk) newDevice(b Backend) *device {
	var expedite func()
	switch b := b.(type) {
	case Expediter:
		expedite = b.Expedite
	case Hurrier:
		expedite = b.Hurry
	}
	interrupter, _ := b.(Interrupter)
	return &device{disk: d, backend: b, expedite: expedite, interrupter: interrupter}
}

func (d *device) Fork() (virtio.Device, error) {
	forker, ok := d.backend.(Forker)
	if !ok {
		return nil, errors.ErrUnsupported
	}
	backend, err := forker.Fork()
	if err != nil {
		return nil, err
	}
	fork := d.disk.newDevice(backend)
	fork.driverFlushes = d.driverFlushes
	return fork, nil
}

type device struct {
	disk        *Disk
	backend     Backend
	expedite    func()      // nil if the backend has no such method
	interrupter Interrupter // likewise

	// driverFlushes is false for drivers, such as SeaBIOS, that take every
	// completed write to be durable.
	driverFlushes bool
	// shownWriteThrough says that the front end may take the disk to be in
	// write-through mode. The target of a migration reads that when it connects,
	// and the source can change it later. QEMU then shows its guest the old mode,
	// and does not pass on a request for it, so that mode must come back.
	shownWriteThrough bool

	running []runningQueue
	turn    int // the queue that was last fetched from

	free      []*Request
	inflight  int
	heldBytes int64
}

type runningQueue struct {
	index int
	queue *virtio.Queue
}

func (d *device) Features() virtio.Features     { return d.disk.features() }
func (d *device) NumQueues() int                { return numQueues }
func (d *device) SetFeatures(f virtio.Features) { d.driverFlushes = f&featureFlush != 0 }
func (d *device) SetMemory(m *virtio.Memory)    { d.backend.SetMemory(m) }
func (d *device) Park() bool                    { return d.backend.Park() }
func (d *device) WaitFDs() []int                { return d.backend.WaitFDs() }

func (d *device) Config() []byte {
	config := d.disk.config()
	d.shownWriteThrough = d.shownWriteThrough || config[configWriteback] == 0
	return config
}

// WriteConfig applies the one writable field and ignores the others.
func (d *device) WriteConfig(p []byte, off int) error {
	i := configWriteback - off
	if i < 0 || i >= len(p) {
		return nil
	}
	d.shownWriteThrough = p[i] == 0
	return d.disk.SetWriteThrough(d.shownWriteThrough)
}

func (d *device) SetQueue(index int, q *virtio.Queue) {
	d.running = slices.DeleteFunc(d.running, func(r runningQueue) bool { return r.index == index })
	if q == nil {
		return
	}
	d.running = append(d.running, runningQueue{index, q})
	if d.shownWriteThrough {
		if err := d.disk.SetWriteThrough(true); err != nil {
			q.Fail(err)
		}
	}
}

func (d *device) Close() {
	d.backend.SetMemory(nil)
	d.backend.Close()
}

func (d *device) Poll() bool {
	fetched := d.fetch()
	if d.expedite != nil && d.inflight > 0 && slices.ContainsFunc(d.running, func(r runningQueue) bool { return r.queue.Paused() }) {
		d.expedite()
	}
	if d.interrupter != nil && d.inflight > 0 && slices.ContainsFunc(d.running, runningQueue.isDraining) {
		d.interrupter.Interrupt()
	}
	return d.backend.Poll() || fetched
}

func (r runningQueue) isDraining() bool { return r.queue.Paused() && r.queue.Outstanding() > 0 }

// fetch takes one batch. The next begins after the queue that ended this one,
// so a full ring starves no other.
func (d *device) fetch() bool {
	fetched, bytes := 0, int64(0)
	hasRoom := func() bool {
		// bytes also counts requests that were answered on the spot.
		return fetched < fetchBatch && d.inflight < MaxInflight && max(bytes, d.heldBytes) < maxHeldBytes
	}
	for i := 0; i < len(d.running) && hasRoom(); i++ {
		if d.turn++; d.turn >= len(d.running) {
			d.turn = 0
		}
		q := d.running[d.turn].queue
		for hasRoom() && q.Available() {
			r := d.spare()
			if !q.Pop(&r.chain) {
				break
			}
			d.free = d.free[:len(d.free)-1]
			r.queue, r.heldBytes = q, r.chain.Readable.Len()+r.chain.Writable.Len()
			d.inflight++
			d.heldBytes += r.heldBytes
			fetched, bytes = fetched+1, bytes+r.heldBytes
			r.start()
		}
	}
	return fetched > 0
}

// spare returns the last request of the free list, leaving it there.
func (d *device) spare() *Request {
	if len(d.free) == 0 {
		d.free = append(d.free, &Request{device: d})
	}
	return d.free[len(d.free)-1]
}

func (d *device) recycle(r *Request) {
	d.inflight--
	d.heldBytes -= r.heldBytes
	r.queue = nil
	d.free = append(d.free, r)
}

// noteFault logs a failed copy of a request's data, and returns its error.
func (d *device) noteFault(err error) error {
	if err != nil {
		d.disk.log.Warn("cannot reach a request's buffer in the guest", zap.Error(err))
	}
	return err
}
