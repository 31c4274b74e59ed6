package frontend

import (
	"errors"
	"fmt"
	"os"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// ErrDisconnected reports that the back end hung up.
var ErrDisconnected = errors.New("the back end hung up")

// DescriptorSize is the size of an entry of a descriptor table.
const DescriptorSize = 16

// Flags of a Descriptor.
const (
	DescriptorNext     = 1
	DescriptorWrite    = 2
	DescriptorIndirect = 4
)

// A Descriptor is an entry of a descriptor table, laid out as on the wire.
type Descriptor struct {
	Address     uint64
	Length      uint32
	Flags, Next uint16
}

// Each head owns a slot: header and range, status, and an indirect table.
const (
	slotStatus  = 32
	slotTable   = 48
	maxIndirect = 1025
	slotSize    = slotTable + maxIndirect*DescriptorSize
)

func ringBytes(size, entry int) int { return roundUp(4+size*entry+4, PageSize) }

func queueBytes(size int) int {
	return ringBytes(size, DescriptorSize) + ringBytes(size, 2) + ringBytes(size, 8) + roundUp(size*slotSize, PageSize)
}

// A Queue is the driver's side of a split virtqueue, used by one goroutine.
type Queue struct {
	// The eventfds are blocking, as some front ends leave them.
	KickFD, CallFD int

	disk                          *Disk
	index, size                   int
	table, available, used, slots Buffer

	next, kicked uint16 // available indexes: the next to fill, and the published one
	reaped       uint16 // used index
	flags        uint16 // of the available ring

	free    []uint16  // descriptors
	pending []pending // by head
	scratch []Descriptor
}

// pending is what the driver remembers of a request.
type pending struct {
	descriptors []uint16 // empty unless the head is outstanding
	tag         int
	written     uint32 // the used length due on success
}

func newQueue(d *Disk, index int) (*Queue, error) {
	size, first := d.options.QueueSize, d.options.FirstIndex
	q := &Queue{
		disk: d, index: index, size: size,
		table:     d.Control.Alloc(ringBytes(size, DescriptorSize)),
		available: d.Control.Alloc(ringBytes(size, 2)),
		used:      d.Control.Alloc(ringBytes(size, 8)),
		slots:     d.Control.Alloc(size * slotSize),
		next:      first, kicked: first, reaped: first,
		pending: make([]pending, size),
	}
	for i := range size {
		q.free = append(q.free, uint16(size-1-i))
	}
	q.storeAvailable()
	word(q.used, 0).Store(uint32(first) << 16)

	var err error
	if q.KickFD, err = unix.Eventfd(0, unix.EFD_CLOEXEC); err != nil {
		return nil, os.NewSyscallError("eventfd", err)
	}
	if q.CallFD, err = unix.Eventfd(0, unix.EFD_CLOEXEC); err != nil {
		_ = unix.Close(q.KickFD)
		return nil, os.NewSyscallError("eventfd", err)
	}
	return q, nil
}

func (q *Queue) close() {
	_ = unix.Close(q.KickFD)
	_ = unix.Close(q.CallFD)
}

func word(b Buffer, off int) *atomic.Uint32 { return (*atomic.Uint32)(unsafe.Pointer(&b.Bytes[off])) }

func (q *Queue) storeAvailable() { word(q.available, 0).Store(uint32(q.flags) | uint32(q.kicked)<<16) }

// UsedIndex returns the index that the back end has published.
func (q *Queue) UsedIndex() uint16 { return uint16(word(q.used, 0).Load() >> 16) }

// Start starts the ring at its used index, as QEMU does, and does not kick.
func (q *Queue) Start() error {
	if err := q.describeRing(); err != nil {
		return err
	}
	return q.enableIfNeeded()
}

func (q *Queue) describeRing() error {
	c, index := q.disk.conn, uint32(q.index)
	base := q.UsedIndex()
	if q.disk.options.CloudHypervisor {
		base = uint16(word(q.available, 0).Load() >> 16)
	}
	return errors.Join(
		c.Set(SetVringNum, Pack(index, uint32(q.size))),
		c.Set(SetVringBase, Pack(index, uint32(base))),
		q.setAddresses(),
		c.Set(SetVringKick, Pack(uint64(index)), q.KickFD),
		c.Set(SetVringCall, Pack(uint64(index)), q.CallFD))
}

func (q *Queue) setAddresses() error {
	logged := q.disk.log != nil
	return q.disk.conn.Set(SetVringAddr, Pack(uint32(q.index), logged, [3]byte{}, q.table.virtual(), q.used.virtual(), q.available.virtual(), q.used.Address))
}

func (q *Queue) enableIfNeeded() error {
	if q.disk.Features&FeatureProtocol == 0 {
		return nil
	}
	return q.Enable(true)
}

// Enable enables or disables the ring.
func (q *Queue) Enable(on bool) error {
	return q.disk.conn.Set(SetVringEnable, Pack(uint32(q.index), on, [3]byte{}))
}

// Stop stops the ring and returns the index at which the back end would go on.
func (q *Queue) Stop() (uint16, error) {
	reply, err := q.disk.conn.Get(GetVringBase, Pack(uint32(q.index), uint32(0)))
	if err != nil {
		return 0, err
	}
	return le.Uint16(reply[4:]), nil
}

// PutDescriptors writes a descriptor table to the start of b.
func PutDescriptors(b Buffer, table ...Descriptor) {
	copy(unsafe.Slice((*Descriptor)(unsafe.Pointer(&b.Bytes[0])), len(b.Bytes)/DescriptorSize), table)
}

func (q *Queue) offer(head uint16) {
	le.PutUint16(q.available.Bytes[4+2*(int(q.next)&(q.size-1)):], head)
	q.next++
}

var one = Pack(uint64(1))

// Kick publishes what was submitted, and wakes the back end if it asks for that.
func (q *Queue) Kick() error {
	previous := q.kicked
	if previous == q.next {
		return nil
	}
	q.kicked = q.next
	q.storeAvailable()
	wanted := word(q.used, 0).Load()&1 == 0
	if q.disk.Features&FeatureEventIdx != 0 {
		wanted = q.next-uint16(word(q.used, 4+8*q.size).Load())-1 < q.next-previous
	}
	if !wanted {
		return nil
	}
	_, err := unix.Write(q.KickFD, one)
	return err
}

// takeUsed returns the next used entry, which must exist.
func (q *Queue) takeUsed() (head, written uint32) {
	entry := q.used.Bytes[4+8*(int(q.reaped)&(q.size-1)):]
	q.reaped++
	return le.Uint32(entry), le.Uint32(entry[4:])
}

// Ready reports whether a completion is waiting.
func (q *Queue) Ready() bool { return q.UsedIndex() != q.reaped }

// wait blocks until a completion is waiting.
func (q *Queue) wait() error {
	if q.Ready() || q.poll() {
		return nil
	}
	q.wantInterrupts(true)
	defer q.wantInterrupts(false)
	for !q.Ready() {
		lost, err := q.sleep()
		switch {
		case err != nil:
			return err
		case lost == nil || q.Ready():
		case !q.disk.options.Reconnect:
			return ErrDisconnected
		default:
			if err := q.disk.redial(lost); err != nil {
				return fmt.Errorf("reconnect: %w", err)
			}
		}
	}
	return nil
}

// poll waits for a completion like a halted vCPU: briefly, and only while
// nothing else wants the processor.
func (q *Queue) poll() bool {
	for start := time.Now(); time.Since(start) < q.disk.options.Poll; {
		for range 256 {
			if q.Ready() {
				return true
			}
		}
		_, _, _ = unix.RawSyscall(unix.SYS_SCHED_YIELD, 0, 0, 0)
	}
	return false
}

func (q *Queue) wantInterrupts(on bool) {
	event, flags := q.reaped, uint16(0)
	if !on {
		event, flags = q.reaped-1, 1
	}
	if q.disk.Features&FeatureEventIdx != 0 {
		word(q.available, 4+2*q.size).Store(uint32(event))
		return
	}
	q.flags = flags
	q.storeAvailable()
}

// sleep waits for an interrupt, or returns the connection if that is lost.
func (q *Queue) sleep() (lost *Conn, err error) {
	d := q.disk
	d.mu.RLock()
	defer d.mu.RUnlock()
	fds := []unix.PollFd{{Fd: int32(q.CallFD), Events: unix.POLLIN}, {Fd: int32(d.conn.fd), Events: unix.POLLRDHUP}}
	if err := await(fds); err != nil {
		return nil, err
	}
	if fds[0].Revents == 0 {
		return d.conn, nil
	}
	var count [8]byte
	_, err = unix.Read(q.CallFD, count[:])
	return nil, err
}

// DoRaw overwrites the start of an idle queue's descriptor table, offers head,
// and returns the used length.
func (q *Queue) DoRaw(head uint16, table ...Descriptor) (written uint32, err error) {
	PutDescriptors(q.table, table...)
	q.offer(head)
	if err := errors.Join(q.Kick(), q.wait()); err != nil {
		return 0, err
	}
	_, written = q.takeUsed()
	return written, nil
}

// Skip advances the available index over n entries that were never filled.
func (q *Queue) Skip(n uint16) { q.next += n }
