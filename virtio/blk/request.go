package blk

import (
	"encoding/binary"
	"errors"
	"fmt"

	"go.uber.org/zap"

	"vhost-dedup/virtio"
)

// MaxRequestBytes is the longest range of any request. OVMF, which ignores
// the advertised limits, stays within it.
const MaxRequestBytes = 1 << 30

// Op is what a request asks for.
type Op uint8

// The operations that reach a backend.
const (
	OpRead        Op = iota
	OpWrite          // of the request's data
	OpFlush          // of every write completed so far, on any queue
	OpDiscard        // the range's content may become anything
	OpWriteZeroes    // the range must read back as zeros
)

// The wire format (specification 5.2.6).
const (
	headerSize = 16 // type u32, priority u32, sector u64
	rangeSize  = 16 // sector u64, sectors u32, flags u32
	rangeUnmap = 1

	typeRead        = 0
	typeWrite       = 1
	typeFlush       = 4
	typeGetID       = 8
	typeDiscard     = 11
	typeWriteZeroes = 13

	statusOK          = 0
	statusIOError     = 1
	statusUnsupported = 2
)

// A Request is one checked operation on one range. It belongs to the backend
// from Submit until Complete, and is then reused. Any goroutines may copy its data.
type Request struct {
	Op Op
	// Offset and Length are in bytes and multiples of SectorSize.
	// Length may be zero.
	Offset, Length int64
	// Durable says that a change must survive power loss once completed.
	Durable bool

	device    *device
	queue     *virtio.Queue // nil while the request is free
	chain     virtio.Chain
	heldBytes int64 // counted in device.heldBytes
}

// CopyIn fills p from a write's data at offset off. The guest may be changing
// its buffer, so copy each byte once and work on the copy.
func (r *Request) CopyIn(p []byte, off int64) error {
	if r.Op != OpWrite || !r.holds(off, len(p)) {
		return errOutsideData
	}
	return r.device.noteFault(r.chain.Readable.CopyIn(p, headerSize+off))
}

// CopyOut copies p into a read's data at offset off.
func (r *Request) CopyOut(p []byte, off int64) error {
	if r.Op != OpRead || !r.holds(off, len(p)) {
		return errOutsideData
	}
	return r.device.noteFault(r.chain.Writable.CopyOut(p, off))
}

// Address returns where n bytes of data at offset off lie, if contiguous.
func (r *Request) Address(off int64, n int) (virtio.GPA, bool) {
	switch {
	case r.Op > OpWrite || !r.holds(off, n):
		return 0, false
	case r.Op == OpRead:
		return r.chain.Writable.Address(off, n)
	default:
		return r.chain.Readable.Address(headerSize+off, n)
	}
}

var errOutsideData = errors.New("blk: copy is outside the request's data")

func (r *Request) holds(off int64, n int) bool { return off >= 0 && off <= r.Length-int64(n) }

// Complete answers the request, with an I/O error unless err is nil; logging
// the cause is up to the backend. Call it exactly once, from Submit or Poll.
func (r *Request) Complete(err error) {
	switch {
	case r.queue == nil:
		panic("blk: request completed twice")
	case err != nil:
		r.finish(statusIOError, 0)
	case r.Op == OpRead:
		r.finish(statusOK, r.Length)
	default:
		r.finish(statusOK, 0)
	}
}

// GiveBack takes the place of Complete for a request that was interrupted. The
// guest goes on waiting, and the request is submitted anew once its queue runs.
func (r *Request) GiveBack() {
	r.queue.GiveBack(&r.chain)
	r.device.recycle(r)
}

var zeros [64 << 10]byte

// finish writes the status after the first filled bytes of data, and returns
// the chain to the driver. The used length promises that every byte before
// the status was written, so the gap is zeroed.
func (r *Request) finish(status byte, filled int64) {
	out := &r.chain.Writable
	last := out.Len() - 1
	for filled < last && last <= MaxRequestBytes {
		n := min(last-filled, int64(len(zeros)))
		if out.CopyOut(zeros[:n], filled) != nil {
			break
		}
		filled += n
	}
	if filled == last {
		filled++
	}
	if err := out.CopyOut([]byte{status}, last); err != nil {
		r.queue.Fail(fmt.Errorf("request has no usable status byte: %w", err))
	}
	r.queue.Push(&r.chain, uint32(filled))
	r.device.recycle(r)
}

// start decodes a freshly popped chain, and submits or answers it.
func (r *Request) start() {
	in, out := &r.chain.Readable, &r.chain.Writable
	if out.Len() == 0 || !in.Mapped() || !out.Mapped() {
		r.reject(statusIOError, errors.New("a buffer is missing or outside the guest's shared memory"))
		return
	}
	var header [headerSize]byte
	if err := in.CopyIn(header[:], 0); err != nil {
		r.reject(statusIOError, fmt.Errorf("read the header: %w", err))
		return
	}
	sector := binary.LittleEndian.Uint64(header[8:])
	sent, room := in.Len()-headerSize, out.Len()-1

	switch kind := binary.LittleEndian.Uint32(header[0:]); {
	case kind == typeRead && sent == 0:
		r.submit(OpRead, sector, room)
	case kind == typeWrite && room == 0:
		r.submit(OpWrite, sector, sent)
	case kind == typeRead, kind == typeWrite:
		r.reject(statusIOError, errors.New("data flows the wrong way"))
	case kind == typeFlush:
		r.submit(OpFlush, 0, 0)
	case kind == typeDiscard:
		r.submitRange(OpDiscard, 0)
	case kind == typeWriteZeroes:
		r.submitRange(OpWriteZeroes, rangeUnmap)
	case kind == typeGetID:
		n := min(room, serialSize)
		if err := out.CopyOut(r.device.disk.serial[:n], 0); err != nil {
			r.reject(statusIOError, err)
			return
		}
		r.finish(statusOK, n)
	default:
		r.reject(statusUnsupported, fmt.Errorf("unknown type %d", kind))
	}
}

func (r *Request) submitRange(op Op, allowedFlags uint32) {
	in := &r.chain.Readable
	var raw [rangeSize]byte
	if err := in.CopyIn(raw[:], headerSize); err != nil {
		r.reject(statusIOError, fmt.Errorf("read the range: %w", err))
		return
	}
	if in.Len() != headerSize+rangeSize || binary.LittleEndian.Uint32(raw[12:])&^allowedFlags != 0 {
		r.reject(statusUnsupported, errors.New("more than one range, or unknown flags"))
		return
	}
	r.submit(op, binary.LittleEndian.Uint64(raw[0:]), int64(binary.LittleEndian.Uint32(raw[8:]))*SectorSize)
}

func (r *Request) submit(op Op, sector uint64, length int64) {
	d := r.device
	changes := op != OpRead && op != OpFlush
	capacity := uint64(d.disk.size.Load() / SectorSize)
	switch {
	case length%SectorSize != 0 || length > MaxRequestBytes:
		r.reject(statusIOError, fmt.Errorf("%d bytes are not whole sectors up to %d MiB", length, MaxRequestBytes>>20))
	case sector > capacity || uint64(length/SectorSize) > capacity-sector:
		r.reject(statusIOError, fmt.Errorf("%d bytes at sector %d are beyond the disk's %d sectors", length, sector, capacity))
	case changes && d.disk.readOnly:
		r.reject(statusIOError, errors.New("the disk is read-only"))
	default:
		r.Op, r.Offset, r.Length = op, int64(sector)*SectorSize, length
		r.Durable = changes && (!d.driverFlushes || d.disk.writeThrough.Load())
		d.backend.Submit(r)
	}
}

func (r *Request) reject(status byte, cause error) {
	r.device.disk.log.Warn("failed an invalid request from the guest", zap.Error(cause))
	r.finish(status, 0)
}
