package dedup

import "vhost-dedup/dedup/internal/diskio"

// position counts the bytes ever written to the journal, which is a ring.
type position int64

// A frame is the records of one write, after this header:
//
//	0 checksum   4 length   8 position   16 synced   24 previous checksum   28 zero
//
// synced says that data and journal were durable up to that position. The
// previous checksum chains frames, so leftovers of an earlier run never join.
const (
	frameHeaderSize = 32
	frameAlignment  = 8

	defaultJournalSize = 32 << 20
	minJournalSize     = 32 << 10
	maxJournalSize     = 1 << 30
)

// replayPoint is where a checkpoint ends and replay begins.
type replayPoint struct {
	Position position `json:"position"`
	Previous uint32   `json:"previous_checksum"`
	// Skip counts the frame's records that the checkpoint already includes.
	Skip int `json:"skip_records"`
}

// journal appends frames to the ring. It requires Pool.mu.
//
// Invariant: tail <= head, and proven <= claimed <= synced <= head.
type journal struct {
	file diskio.File
	size int64
	seed uint32

	frame    []byte // header and records not yet written
	previous uint32

	tail    position // space from here on is needed for replay
	head    position // the next frame goes here
	records position // end of the last frame that has records
	synced  position // data and journal are durable up to here
	claimed position // synced, as the last frame has it
	proven  position // synced, as the last durable frame has it
}

func maxFrameSize(journalSize int64) int { return int(min(journalSize/8, 64<<10)) }

func newJournal(file diskio.File, id *identity) *journal {
	return &journal{
		file: file, size: id.JournalSize, seed: id.seed(),
		frame: make([]byte, frameHeaderSize, maxFrameSize(id.JournalSize)+BlockSize),
	}
}

func (j *journal) point() replayPoint { return replayPoint{Position: j.head, Previous: j.previous} }

func (j *journal) pending() bool { return len(j.frame) > frameHeaderSize }

// nearlyFull leaves room for a whole frame, its padding, and the few empty
// frames that syncs add after the last record.
func (j *journal) nearlyFull() bool {
	return int64(j.head-j.tail)+int64(maxFrameSize(j.size))+2*BlockSize > j.size
}

func (j *journal) add(r *record) error {
	j.frame = r.appendTo(j.frame)
	if len(j.frame)+maxRecordSize > maxFrameSize(j.size) {
		return j.write()
	}
	return nil
}

// write hands the pending records to the kernel as one frame. With none, the
// frame still tells how far the pool is synced.
func (j *journal) write() error {
	b, length := j.frame, len(j.frame)
	le.PutUint32(b[4:], uint32(length))
	le.PutUint64(b[8:], uint64(j.head))
	le.PutUint64(b[16:], uint64(j.synced))
	le.PutUint32(b[24:], j.previous)
	sum := checksum(j.seed, b[4:])
	le.PutUint32(b, sum)

	// Filling a page on entering it spares the kernel reading its old content.
	end := j.head + position(length)
	if j.head%BlockSize == 0 || j.head/BlockSize != end/BlockSize {
		b = append(b, zeroBlock[:-end&(BlockSize-1)]...)
	}
	if err := j.writeAt(b, j.head); err != nil {
		return err
	}
	if length > frameHeaderSize {
		j.records = end
	}
	j.head, j.previous, j.claimed, j.frame = end, sum, j.synced, j.frame[:frameHeaderSize]
	return nil
}

func (j *journal) writeAt(b []byte, at position) error {
	return aroundRing(j.file.WriteAt, j.size, b, at)
}

// aroundRing reads or writes b at a position, in two parts if it wraps.
func aroundRing(transfer func([]byte, int64) (int, error), size int64, b []byte, at position) error {
	for off := int64(at) % size; len(b) > 0; off = 0 {
		n := min(int64(len(b)), size-off)
		if _, err := transfer(b[:n], off); err != nil {
			return err
		}
		b = b[n:]
	}
	return nil
}
