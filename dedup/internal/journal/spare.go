package journal

import (
	"errors"
	"fmt"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/diskio"
)

// The spare is a second copy of the ring, in a file of its own, and then one page
// with the note:
//
//	0 checksum of the next 12 bytes   4 checksum from 16 on
//	8 position up to which data and journal are durable   16 summary of the frames before that
//
// Damage to the last frames looks like a torn write. The note tells the two apart even
// if the spare has lost those frames too. A power cut can tear only its summary.
const noteSize = 16

type note struct {
	durable Position
	summary []byte // nil if that is torn or damaged
}

// SpareSize is that of the spare's file.
func SpareSize(size int64) int64 { return size + core.BlockSize }

// SetSpare comes before any use. A write to the file may be refused for lack of room.
func (j *Journal) SetSpare(file diskio.File) { j.spare.file = file }

var errNoNote = errors.New("it holds no note")

// readNote returns the zero value with any error.
func (r *ring) readNote() (n note, _ error) {
	if r.file == nil {
		return n, errNoNote
	}
	page := make([]byte, core.BlockSize)
	if _, err := r.file.ReadUncached(page, r.size); err != nil {
		return n, err
	}
	if core.LE.Uint32(page) != core.Checksum(r.seed, page[4:noteSize]) {
		return n, errNoNote
	}
	if n.durable = Position(core.LE.Uint64(page[8:])); core.LE.Uint32(page[4:]) == core.Checksum(r.seed, page[noteSize:]) {
		n.summary = page[noteSize:]
	}
	return n, nil
}

func (r *ring) writeNote(n note) error {
	var page [core.BlockSize]byte
	copy(page[noteSize:], n.summary)
	core.LE.PutUint32(page[4:], core.Checksum(r.seed, page[noteSize:]))
	core.LE.PutUint64(page[8:], uint64(n.durable))
	core.LE.PutUint32(page[:], core.Checksum(r.seed, page[4:noteSize]))
	_, err := r.file.WriteAt(page[:], r.size)
	return err
}

// unlessFull lets the pool go on without its spare, or it could not free space.
func unlessFull(err error) error {
	if err == nil || errors.Is(core.AsNoSpace(err), core.ErrNoSpace) {
		return nil
	}
	return fmt.Errorf("write the journal's spare: %w", err)
}

// spareLocked hands the spare's kernel the frames that it lacks. They come from memory,
// so damage to the ring does not spread.
func (j *Journal) spareLocked() error {
	from, to := j.spared, Position(j.written.Load())
	if j.spared = to; j.spare.file == nil || from == to {
		return nil
	}
	return unlessFull(j.writeRecent(&j.spare, from, to))
}

// StartSpare sends the frames that are written on their way to the spare. It needs no lock.
func (j *Journal) StartSpare() error {
	j.writeMu.Lock()
	err := j.spareLocked()
	j.writeMu.Unlock()
	if j.spare.file != nil {
		j.spare.file.StartSync()
	}
	return err
}

// SyncSpare makes those frames durable. It needs no lock.
func (j *Journal) SyncSpare() error {
	if j.spare.file == nil {
		return nil
	}
	defer j.spare.file.Forget() // only recovery reads it
	return j.spare.file.Sync()
}

// Note follows the syncs of data, ring and spare up to a position. Any earlier, and a power
// cut could leave it telling of frames that one bad page then takes. It needs no lock.
func (j *Journal) Note(synced Position) error {
	if j.spare.file == nil {
		return nil
	}
	j.noteMu.Lock()
	defer j.noteMu.Unlock()
	if err := unlessFull(j.spare.writeNote(note{synced, j.summaryBefore(synced)})); err != nil {
		return err
	}
	return j.spare.file.Sync()
}
