package frontend

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
)

// SectorSize is the unit of offsets and lengths.
const SectorSize = 512

// Type is the type of a request.
type Type uint32

// The types of virtio-blk.
const (
	Read        Type = 0
	Write       Type = 1
	Flush       Type = 4
	GetID       Type = 8
	Discard     Type = 11
	WriteZeroes Type = 13
)

// Status is the outcome of a request. All but OK are errors.
type Status uint8 //nolint:errname // a code like syscall.Errno, named as in the specification

// The statuses of virtio-blk, and what the byte holds until the back end writes it.
//
//nolint:errname // see Status
const (
	OK          Status = 0
	IOError     Status = 1
	Unsupported Status = 2
	Unanswered  Status = 0xff
)

func (s Status) Error() string { return fmt.Sprintf("the request ended with status %d", uint8(s)) }

// Err returns nil for OK, and otherwise s.
func (s Status) Err() error {
	if s == OK {
		return nil
	}
	return s
}

// A Request is one operation.
type Request struct {
	Type   Type
	Offset int64  // in bytes
	Data   Buffer // of Read, Write and GetID
	Length int64  // of Discard and WriteZeroes
	Flags  uint32 // of Discard and WriteZeroes
}

// Submit queues a request without allocating; Kick sends it. Next returns the tag.
func (q *Queue) Submit(tag int, r Request) error {
	if len(q.free) == 0 {
		return errors.New("the ring is full")
	}
	head := q.free[len(q.free)-1]
	slot := q.slots.Slice(int(head)*slotSize, slotSize)
	p := &q.pending[head]
	p.tag, p.written = tag, q.frame(slot, r)

	chain := q.scratch
	if q.disk.Features&FeatureIndirect != 0 && len(chain) <= maxIndirect {
		table := slot.Slice(slotTable, len(chain)*DescriptorSize)
		PutDescriptors(table, chain...)
		chain = append(chain[:0], Descriptor{Address: table.Address, Length: uint32(len(table.Bytes)), Flags: DescriptorIndirect})
	}
	if len(chain) > len(q.free) {
		return fmt.Errorf("the ring has no room for %d descriptors", len(chain))
	}
	for _, d := range chain {
		index := q.free[len(q.free)-1]
		q.free = q.free[:len(q.free)-1]
		if d.Flags&DescriptorNext != 0 {
			d.Next = q.free[len(q.free)-1]
		}
		PutDescriptors(q.table.Slice(int(index)*DescriptorSize, DescriptorSize), d)
		p.descriptors = append(p.descriptors, index)
	}
	q.offer(head)
	return nil
}

// frame fills the slot and q.scratch, and returns the writable length.
func (q *Queue) frame(slot Buffer, r Request) (writable uint32) {
	sector := uint64(r.Offset / SectorSize)
	le.PutUint64(slot.Bytes[0:], uint64(r.Type))
	le.PutUint64(slot.Bytes[8:], sector)
	slot.Bytes[slotStatus] = byte(Unanswered)

	q.scratch = q.scratch[:0]
	q.describe(slot.Slice(0, 16), 0)
	switch r.Type {
	case Read, GetID:
		q.describe(r.Data, DescriptorWrite)
		writable = uint32(len(r.Data.Bytes))
	case Discard, WriteZeroes:
		le.PutUint64(slot.Bytes[16:], sector)
		le.PutUint64(slot.Bytes[24:], uint64(r.Length/SectorSize)|uint64(r.Flags)<<32)
		q.describe(slot.Slice(16, 16), 0)
	default:
		q.describe(r.Data, 0)
	}
	q.scratch = append(q.scratch, Descriptor{Address: slot.Address + slotStatus, Length: 1, Flags: DescriptorWrite})
	return writable + 1
}

func (q *Queue) describe(b Buffer, flags uint16) {
	for len(b.Bytes) > 0 {
		n := len(b.Bytes)
		if split := q.disk.options.Split; split != nil {
			n = split(n)
		}
		q.scratch = append(q.scratch, Descriptor{b.Address, uint32(n), flags | DescriptorNext, uint16(len(q.scratch) + 1)})
		b = b.Slice(n, len(b.Bytes)-n)
	}
}

// Next waits for a completion. One for a request that is not outstanding, as
// a second completion would be, is an error.
func (q *Queue) Next() (tag int, status Status, err error) {
	if err := q.wait(); err != nil {
		return 0, 0, err
	}
	head, written := q.takeUsed()
	if int(head) >= q.size || len(q.pending[head].descriptors) == 0 {
		return 0, 0, fmt.Errorf("the back end completed head %d, which is not outstanding", head)
	}
	p := &q.pending[head]
	status = Status(q.slots.Bytes[int(head)*slotSize+slotStatus])
	if status == OK && written != p.written {
		return 0, 0, fmt.Errorf("the back end claims to have written %d bytes, not %d", written, p.written)
	}
	for _, index := range slices.Backward(p.descriptors) {
		q.free = append(q.free, index)
	}
	p.descriptors = p.descriptors[:0]
	return p.tag, status, nil
}

// Do runs one request on an idle queue. If it fails, the error is its Status.
func (q *Queue) Do(r Request) error {
	if err := errors.Join(q.Submit(0, r), q.Kick()); err != nil {
		return err
	}
	_, status, err := q.Next()
	if err != nil {
		return err
	}
	return status.Err()
}

// kickBytes is how much Drive submits before it kicks, so that the back end
// works on one batch while the next is prepared.
const kickBytes = 32 << 10

// Drive keeps up to depth requests outstanding, until all have completed and
// issue has no more. Each has a slot below depth, which no other shares. It
// ends at the first error of finish, and leaves the queue unusable then.
func (q *Queue) Drive(depth int, issue func(slot int) (Request, bool), finish func(slot int, s Status) error) error {
	outstanding, unsent := 0, 0
	start := func(slot int) error {
		r, ok := issue(slot)
		if !ok {
			return nil
		}
		outstanding++
		unsent += len(r.Data.Bytes)
		return q.Submit(slot, r)
	}
	for slot := range depth {
		if err := start(slot); err != nil {
			return err
		}
	}
	for outstanding > 0 {
		if unsent >= kickBytes || !q.Ready() {
			if err := q.Kick(); err != nil {
				return err
			}
			unsent = 0
		}
		slot, status, err := q.Next()
		if err != nil {
			return err
		}
		outstanding--
		if err := finish(slot, status); err != nil {
			return err
		}
		if err := start(slot); err != nil {
			return err
		}
	}
	return nil
}

// bounceSize is the longest request of ReadAt and WriteAt.
const bounceSize = 1 << 20

func (d *Disk) bounceBuffer(n int) Buffer {
	if d.bounce.Bytes == nil {
		d.bounce = d.RAM.Alloc(bounceSize)
	}
	return d.bounce.Slice(0, min(n, bounceSize))
}

// ReadAt implements io.ReaderAt for whole sectors, through 1 MiB of the RAM.
func (d *Disk) ReadAt(p []byte, off int64) (n int, err error) {
	for n < len(p) {
		b := d.bounceBuffer(len(p) - n)
		if err := d.Queues[0].Do(Request{Type: Read, Offset: off + int64(n), Data: b}); err != nil {
			return n, err
		}
		n += copy(p[n:], b.Bytes)
	}
	return n, nil
}

// WriteAt implements io.WriterAt for whole sectors, through 1 MiB of the RAM.
func (d *Disk) WriteAt(p []byte, off int64) (n int, err error) {
	for n < len(p) {
		b := d.bounceBuffer(len(p) - n)
		copy(b.Bytes, p[n:])
		if err := d.Queues[0].Do(Request{Type: Write, Offset: off + int64(n), Data: b}); err != nil {
			return n, err
		}
		n += len(b.Bytes)
	}
	return n, nil
}

// Flush makes completed writes durable.
func (d *Disk) Flush() error { return d.Queues[0].Do(Request{Type: Flush}) }

// Discard trims a range, in requests of at most 1 GiB.
func (d *Disk) Discard(off, length int64) error {
	for end := off + length; off < end; off += 1 << 30 {
		if err := d.Queues[0].Do(Request{Type: Discard, Offset: off, Length: min(end-off, 1<<30)}); err != nil {
			return err
		}
	}
	return nil
}

// Serial returns the disk's serial number.
func (d *Disk) Serial() (string, error) {
	b := d.bounceBuffer(20)
	err := d.Queues[0].Do(Request{Type: GetID, Data: b})
	return string(bytes.TrimRight(b.Bytes, "\x00")), err
}
