// Package journal is the ring of changes since the last checkpoint.
//
// Its user adds records and seals them into frames under a lock of its own, and
// has them written without it.
package journal

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/diskio"
	"vhost-dedup/internal/base/lock"
)

// Position counts the bytes ever written to the journal.
type Position int64

// A frame is records after this header:
//
//	0 checksum   4 length   8 position   16 synced   24 previous checksum   28 zero
//
// synced says that data and journal were durable up to that position. The
// previous checksum chains frames, so leftovers of an earlier run never join.
const (
	HeaderSize = 32
	Alignment  = 8
)

// Sizes of the ring.
const (
	DefaultSize = 32 << 20
	MinSize     = 32 << 10
	MaxSize     = 1 << 30
)

// Point is where a checkpoint ends and replay begins.
type Point struct {
	Position Position `json:"position"`
	Previous uint32   `json:"previous_checksum"`
	// Skip counts the frame's records that the checkpoint already includes.
	Skip int `json:"skip_records"`
}

// Marks say how far things have come. They require the user's lock.
//
// Invariant: Tail <= Head, and Proven <= Claimed <= Synced <= Head.
type Marks struct {
	Tail    Position // space from here on is needed for replay
	Head    Position // the next frame goes here
	Records Position // end of the last frame that has records
	Synced  Position // data and journal are durable up to here
	Claimed Position // Synced, as the last frame has it
	Proven  Position // Synced, as the last durable frame has it
}

// Journal appends frames to the ring.
type Journal struct {
	ring

	// These require the user's lock.
	Marks
	frame    []byte // header and records not yet sealed
	previous uint32

	outboxMu sync.Mutex
	outbox   []byte // sealed frames; the ring's size bounds them

	writeMu lock.Mutex // held across a write; comes before outboxMu
	buffer  []byte
	failure error
	written atomic.Int64 // a Position
	slow    atomic.Bool  // the last write had to wait for the disk
	stalled atomic.Bool  // it found no room
}

// ring is a journal's file.
type ring struct {
	file diskio.File
	size int64
	seed uint32
}

func (r *ring) maxFrame() int { return int(min(r.size/8, 64<<10)) }

// around reads or writes b at a position, in two parts if it wraps.
func (r *ring) around(transfer func([]byte, int64) (int, error), b []byte, at Position) error {
	for off := int64(at) % r.size; len(b) > 0; off = 0 {
		n := min(int64(len(b)), r.size-off)
		if _, err := transfer(b[:n], off); err != nil {
			return err
		}
		b = b[n:]
	}
	return nil
}

// Format writes the whole ring once, so that syncing it later involves no
// filesystem metadata and appending needs no space.
func Format(file diskio.File, size int64) error {
	zeros := make([]byte, min(size, 1<<20))
	for off := int64(0); off < size; off += int64(len(zeros)) {
		if _, err := file.WriteAt(zeros[:min(int64(len(zeros)), size-off)], off); err != nil {
			return core.AsNoSpace(err)
		}
	}
	return file.Sync()
}

// New returns a journal that is empty beyond tail, until Resume says otherwise.
// The seed ties its checksums to one pool.
func New(file diskio.File, size int64, seed uint32, tail Point) *Journal {
	j := &Journal{ring: ring{file, size, seed}}
	j.frame, j.Tail = make([]byte, HeaderSize, j.maxFrame()), tail.Position
	j.Resume(tail)
	return j
}

// Resume continues the chain of frames at a point up to which all is durable.
func (j *Journal) Resume(end Point) {
	j.Head, j.previous, j.Records, j.Synced = end.Position, end.Previous, end.Position, end.Position
	j.written.Store(int64(end.Position))
}

// Point is where the next frame goes.
func (j *Journal) Point() Point { return Point{Position: j.Head, Previous: j.previous} }

// HalfFull reports whether a checkpoint is due.
func (j *Journal) HalfFull() bool { return int64(j.Head-j.Tail) > j.size/2 }

// NearlyFull reports whether records must wait for one. It leaves room for a
// whole frame, its padding, and the few empty frames that syncs add.
func (j *Journal) NearlyFull() bool {
	return int64(j.Head-j.Tail)+int64(j.maxFrame())+2*core.BlockSize > j.size
}

// Add appends a record.
func (j *Journal) Add(r *Record) {
	if j.frame = r.appendTo(j.frame); len(j.frame)+maxRecordSize > j.maxFrame() {
		j.seal()
	}
}

// Seal closes the frame of the records so far, and returns their end.
func (j *Journal) Seal() Position {
	if len(j.frame) > HeaderSize {
		j.seal()
	}
	return j.Records
}

// Claim makes sure that a frame tells how far records are synced, and returns its end.
func (j *Journal) Claim() Position {
	if j.Claimed < min(j.Records, j.Synced) {
		j.seal()
	}
	return j.Head
}

func (j *Journal) seal() {
	b, end := j.frame, j.Head+Position(len(j.frame))
	core.LE.PutUint32(b[4:], uint32(len(b)))
	core.LE.PutUint64(b[8:], uint64(j.Head))
	core.LE.PutUint64(b[16:], uint64(j.Synced))
	core.LE.PutUint32(b[24:], j.previous)
	sum := core.Checksum(j.seed, b[4:])
	core.LE.PutUint32(b, sum)

	j.outboxMu.Lock()
	j.outbox = append(j.outbox, b...)
	j.outboxMu.Unlock()
	if len(b) > HeaderSize {
		j.Records = end
	}
	j.Head, j.previous, j.Claimed, j.frame = end, sum, j.Synced, b[:HeaderSize]
}

// Write hands the sealed frames up to end to the kernel, where they outlive the
// process. It needs no lock. Frames that find no room are kept for the next call.
// Once a write has failed otherwise, all later ones do.
func (j *Journal) Write(end Position) error {
	if j.isWritten(end) {
		return nil
	}
	j.writeMu.Lock()
	defer j.writeMu.Unlock()
	return j.writeLocked(end)
}

// A write is a copy into the kernel's cache. One that takes longer than
// slowWrite has met the disk, and the next may too.
const (
	slowWrite = 5 * time.Millisecond
	maxSpins  = 20_000 // some tens of microseconds
)

// TryWrite is Write for an event loop. It reports false in place of waiting
// long for another writer, or for a file that has just been slow.
func (j *Journal) TryWrite(end Position) (done bool, err error) {
	for spins := 0; !j.isWritten(end); spins++ {
		if j.slow.Load() || spins == maxSpins {
			return false, nil
		}
		if j.writeMu.TryLock() {
			err := j.writeLocked(end)
			j.writeMu.Unlock()
			return true, err
		}
	}
	return true, nil
}

// Stalled reports whether frames are waiting for room. It needs no lock.
func (j *Journal) Stalled() bool { return j.stalled.Load() }

func (j *Journal) isWritten(end Position) bool { return Position(j.written.Load()) >= end }

var started = time.Now()

func (j *Journal) writeLocked(end Position) error {
	if j.isWritten(end) {
		return nil
	}
	if j.failure != nil {
		return j.failure
	}
	j.outboxMu.Lock()
	j.buffer, j.outbox = j.outbox, j.buffer[:0]
	j.outboxMu.Unlock()

	from := Position(j.written.Load())
	to := from + Position(len(j.buffer))
	// Filling a page on entering it spares the kernel reading its old content.
	if from%core.BlockSize == 0 || from/core.BlockSize != to/core.BlockSize {
		j.buffer = append(j.buffer, core.Zeros[:-to&(core.BlockSize-1)]...)
	}
	began := time.Since(started)
	err := core.AsNoSpace(j.around(j.file.WriteAt, j.buffer, from))
	if j.stalled.Store(errors.Is(err, core.ErrNoSpace)); j.Stalled() {
		j.outboxMu.Lock()
		j.buffer, j.outbox = nil, append(j.buffer[:to-from], j.outbox...)
		j.outboxMu.Unlock()
		return fmt.Errorf("write the journal: %w", err)
	}
	if err != nil {
		j.failure = fmt.Errorf("write the journal: %w", err)
		return j.failure
	}
	j.slow.Store(time.Since(started)-began > slowWrite)
	j.written.Store(int64(to))
	return nil
}

// Erase overwrites the part of the ring that replay does not reach.
func (j *Journal) Erase(tail, end Position) error {
	return j.around(j.file.WriteAt, make([]byte, j.size-int64(end-tail)), end)
}
