// Package journal is the ring of changes since the last checkpoint.
//
// Its user adds records and seals them into frames under a lock of its own, and
// has them written without it.
package journal

import (
	"errors"
	"fmt"
	"slices"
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
//	0 checksum   4 length   8 position   16 synced   24 previous checksum   28 committed - synced
//
// synced and committed are the Marks when it was sealed. The previous
// checksum chains frames, so leftovers of an earlier run never join.
const (
	HeaderSize = 32
	Alignment  = 8

	largestFrame = 64 << 10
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
// Invariant: Tail <= Head, and Proven <= Claimed <= Synced <= Committed <= Head.
type Marks struct {
	Tail      Position // space from here on is needed for replay
	Head      Position // the next frame goes here
	Records   Position // end of the last frame that has records
	Synced    Position // data and journal are durable up to here
	Committed Position // they are with the help of the intent log
	Claimed   Position // Synced, as the last frame has it
	Proven    Position // Synced, as the last durable frame has it
}

// Journal appends frames to the ring.
type Journal struct {
	ring
	spare ring // its file may be nil

	// These require the user's lock.
	Marks
	frame         []byte // header and records not yet sealed
	previous      uint32
	claimedCommit Position // Committed, as the last frame has it

	summarizer summarizer

	outboxMu sync.Mutex
	outbox   []byte // sealed frames; the ring's size bounds them

	noteMu sync.Mutex // held from a write of the note until it is durable; comes before writeMu

	writeMu lock.Mutex // held across a write; comes before outboxMu
	// recent is the last frames that were written, from start on. The spare has those before spared.
	recent        []byte
	start, spared Position
	failure       error
	written       atomic.Int64 // a Position
	writes        diskio.SlowWrites
	stalled       atomic.Bool // the last write found no room
}

// ring is a journal's file.
type ring struct {
	file diskio.File
	size int64
	seed uint32
}

func (r *ring) maxFrame() int { return int(min(r.size/8, largestFrame)) }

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

// Format writes a ring once, from an offset on, so that syncing it later involves no
// filesystem metadata and appending needs no space.
func Format(file diskio.File, from, size int64) error {
	zeros := make([]byte, min(size, 1<<20))
	for off := from; off < size; off += int64(len(zeros)) {
		if _, err := file.WriteAt(zeros[:min(int64(len(zeros)), size-off)], off); err != nil {
			return core.AsNoSpace(err)
		}
	}
	defer file.Forget() // large writes leave large pages, which are slow to append to
	return file.Sync()
}

func pageOf(at Position) Position { return at &^ (core.BlockSize - 1) }

// New returns a journal that is empty beyond tail, until Mend says otherwise.
// The seed ties its checksums to one pool.
func New(file diskio.File, size int64, seed uint32, tail Point) *Journal {
	j := &Journal{ring: ring{file, size, seed}, spare: ring{nil, size, seed}}
	j.frame, j.Tail = make([]byte, HeaderSize, j.maxFrame()), tail.Position
	j.writes.Limit = slowWrite
	j.resume(tail, nil)
	return j
}

// resume continues the chain of frames at a point up to which all is durable, and which follows some bytes.
func (j *Journal) resume(end Point, before []byte) {
	j.Head, j.previous, j.Records, j.Synced = end.Position, end.Previous, end.Position, end.Position
	j.recent, j.start, j.spared = append(j.recent[:0], before...), end.Position-Position(len(before)), end.Position
	j.Committed, j.summarizer.next = end.Position, j.start
	j.written.Store(int64(end.Position))
}

// Point is where the next frame goes.
func (j *Journal) Point() Point { return Point{Position: j.Head, Previous: j.previous} }

// HalfFull reports whether a checkpoint is due.
func (j *Journal) HalfFull() bool { return int64(j.Head-j.Tail) > j.size/2 }

// NearlyFull reports whether records must wait for one. It leaves room for a
// whole frame, its padding, and the few empty frames that syncs add.
func (j *Journal) NearlyFull() bool { return !j.hasRoom(0) }

func (j *Journal) hasRoom(bytes int) bool {
	return int64(j.Head-j.Tail)+int64(bytes+j.maxFrame())+2*core.BlockSize <= j.size
}

// Add appends a record.
func (j *Journal) Add(r *Record) {
	if len(j.frame) == HeaderSize {
		j.sealSummary()
	}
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

// Claim makes sure that a frame tells how far records are durable, and returns its end.
func (j *Journal) Claim() Position {
	if j.Claimed < min(j.Records, j.Synced) || j.claimedCommit < min(j.Records, j.Committed) {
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
	core.LE.PutUint32(b[28:], uint32(j.Committed-j.Synced))
	sum := core.Checksum(j.seed, b[4:])
	core.LE.PutUint32(b, sum)

	j.outboxMu.Lock()
	j.outbox = append(j.outbox, b...)
	j.outboxMu.Unlock()
	if len(b) > HeaderSize {
		j.Records = end
	}
	j.Head, j.previous, j.Claimed, j.frame = end, sum, j.Synced, b[:HeaderSize]
	j.claimedCommit = j.Committed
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

const (
	slowWrite = 5 * time.Millisecond
	maxSpins  = 20_000 // some tens of microseconds
)

// TryWrite is Write for an event loop. It reports false in place of waiting
// long for another writer, or for a file that has just been slow.
func (j *Journal) TryWrite(end Position) (done bool, err error) {
	for spins := 0; !j.isWritten(end); spins++ {
		if j.writes.Slow() || spins == maxSpins {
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

func (j *Journal) writeLocked(end Position) error {
	if j.isWritten(end) {
		return nil
	}
	if j.failure != nil {
		return j.failure
	}
	from, kept := Position(j.written.Load()), len(j.recent)
	j.outboxMu.Lock()
	j.recent, j.outbox = append(j.recent, j.outbox...), j.outbox[:0]
	j.outboxMu.Unlock()
	to := j.start + Position(len(j.recent))

	began := j.writes.Begin()
	err := core.AsNoSpace(j.writeRecent(&j.ring, from, to))
	if j.stalled.Store(errors.Is(err, core.ErrNoSpace)); j.Stalled() {
		j.outboxMu.Lock()
		j.recent, j.outbox = j.recent[:kept], slices.Concat(j.recent[kept:], j.outbox)
		j.outboxMu.Unlock()
		return fmt.Errorf("write the journal: %w", err)
	}
	if err == nil {
		j.written.Store(int64(to))
		j.summarizeLocked()
		err = j.trimRecent()
	}
	if err != nil {
		j.failure = fmt.Errorf("write the journal: %w", err)
		return j.failure
	}
	j.writes.End(began)
	return nil
}

// writeRecent writes up to the end of recent, in whole pages, which spares the kernel reading their old content
// from a sector that may be bad.
func (j *Journal) writeRecent(r *ring, from, to Position) error {
	from = max(pageOf(from), j.start)
	j.recent = append(j.recent, core.Zeros[:-to&(core.BlockSize-1)]...)
	err := r.around(r.file.WriteAt, j.recent[from-j.start:], from)
	j.recent = j.recent[:to-j.start]
	return err
}

// Memory keeps the last keptRecent bytes that were written, and at most twice that for long.
const keptRecent = 256 << 10

func (j *Journal) trimRecent() error {
	kept := min(keptRecent, j.size/4)
	if int64(len(j.recent)) <= 2*kept {
		return nil
	}
	err := j.spareLocked()
	start := pageOf(j.spared - Position(kept))
	j.recent, j.start = j.recent[:copy(j.recent, j.recent[start-j.start:])], start
	return err
}

// AppendWritten appends frames that are written to b. It returns nil if memory no longer
// has them, and needs no lock.
func (j *Journal) AppendWritten(b []byte, from, to Position) []byte {
	j.writeMu.Lock()
	defer j.writeMu.Unlock()
	if from < j.start {
		return nil
	}
	return append(b, j.recent[from-j.start:to-j.start]...)
}
