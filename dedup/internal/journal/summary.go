package journal

import (
	"bytes"
	"encoding/binary"
	"slices"
	"sync/atomic"

	"vhost-dedup/dedup/internal/core"
)

// A summary says what some frames have changed, but not to which content. It lies some pages
// after them, or in the note. So a repair that has lost a page of both copies still knows
// which blocks to give up, and can apply all that follows.
//
// It is a record that has a frame to itself. For each frame that it covers, its tail has the
// length (a varint), the checksum (4 bytes), the length of the brief records (a varint) and those.
// A brief record is its kind (1 byte) and varints:
//
//	Lose      volume, LBN              in place of a Store or a Share
//	Unmap     volume, LBN, count
//	SetBlock  flags, block, location
//
// Any other kind is there in full.
const (
	// summaryLag lies between frames and their summary, in a ring that is large enough.
	summaryLag = 2 * core.BlockSize
	// summaryBatch of frames are summarized together.
	summaryBatch = core.BlockSize
	// noteSpan has all frames whose summary may not be in the ring yet.
	noteSpan = summaryLag + 4*summaryBatch
)

// summarizer makes summaries as frames are written, which is outside the user's lock.
type summarizer struct {
	next Position // requires writeMu

	due    atomic.Bool // record belongs to the user's lock if so, and otherwise to writeMu
	record []byte
}

// summarizeLocked follows a write.
func (j *Journal) summarizeLocked() {
	s, to := &j.summarizer, Position(j.written.Load())-Position(min(summaryLag, j.maxFrame()))
	if to-s.next < summaryBatch || s.due.Load() {
		return
	}
	s.record, s.next = j.appendSummary(s.record[:0], s.next, to, j.maxFrame()-HeaderSize)
	s.due.Store(len(s.record) > 0)
}

// sealSummary comes between two frames. A summary waits rather than take the room that NearlyFull has promised.
func (j *Journal) sealSummary() {
	if s := &j.summarizer; s.due.Load() && j.hasRoom(HeaderSize+len(s.record)) {
		j.frame = append(j.frame, s.record...)
		s.due.Store(false)
		j.seal()
	}
}

// summaryBefore returns that of as many frames before a position as the note has room for.
func (j *Journal) summaryBefore(to Position) (record []byte) {
	j.writeMu.Lock()
	defer j.writeMu.Unlock()
	for from, end := to-noteSpan, to-noteSpan; end < to && from < to; from += summaryBatch / 2 {
		record, end = j.appendSummary(record[:0], from, to, core.BlockSize-noteSize)
	}
	return record
}

// appendSummary takes the first run of frames in recent that lies between two positions, as far as it fits some
// room. It returns where to go on. A frame that does not fit alone is passed over. b must be empty.
func (j *Journal) appendSummary(b []byte, from, to Position, room int) (_ []byte, next Position) {
	var first Point
	b = append(b, core.Zeros[:headSize]...)
	for next = max(from, j.start); next < to; {
		f, whole := j.parse(j.recent[next-j.start:], next)
		before := len(b)
		if whole && f.End > to {
			break
		}
		if whole {
			b = f.appendBrief(b)
		}
		if whole && len(b) <= room {
			if next = f.End; before == headSize {
				first = f.Start
			}
			continue
		}
		if b = b[:before]; before > headSize {
			break
		}
		next = max(f.End, next+Alignment)
	}
	if len(b) == headSize {
		return b[:0], next
	}
	b[0] = byte(summaryKind)
	core.LE.PutUint32(b[4:], first.Previous)
	core.LE.PutUint64(b[8:], uint64(first.Position))
	core.LE.PutUint64(b[16:], uint64(len(b)-headSize))
	return append(b, core.Zeros[:-len(b)&(Alignment-1)]...), next
}

func (f *Frame) appendBrief(b []byte) []byte {
	b = core.LE.AppendUint32(binary.AppendUvarint(b, uint64(len(f.bytes))), f.checksum)
	start := len(b)
	var r Record
	for rest := f.records(); len(rest) > 0; {
		var err error
		if rest, err = r.decode(rest); err == nil {
			b = r.appendBrief(b)
		}
	}
	// Their length goes before them.
	var room [binary.MaxVarintLen64]byte
	length := binary.AppendUvarint(room[:0], uint64(len(b)-start))
	b = append(b, length...)
	copy(b[start+len(length):], b[start:])
	copy(b[start:], length)
	return b
}

func (r *Record) appendBrief(b []byte) []byte {
	put := binary.AppendUvarint
	switch r.Kind {
	case Store, Share:
		return put(put(append(b, byte(Lose)), uint64(r.Volume)), uint64(r.LBN))
	case Unmap:
		return put(put(put(append(b, byte(Unmap)), uint64(r.Volume)), uint64(r.LBN)), uint64(r.Count))
	case SetBlock:
		return put(put(put(append(b, byte(SetBlock)), uint64(r.Flags)), uint64(r.Block)), uint64(r.Location))
	}
	return r.appendTo(b)
}

// decodeBrief is decode for a brief record, of which buf has at least a byte.
func (r *Record) decodeBrief(buf []byte) ([]byte, error) {
	in := fields{rest: buf[1:]}
	switch kind := Kind(buf[0]); kind {
	case Lose:
		*r = Record{Kind: kind, Volume: core.VolumeID(in.varint()), LBN: core.LBN(in.varint())}
	case Unmap:
		*r = Record{Kind: kind, Volume: core.VolumeID(in.varint()), LBN: core.LBN(in.varint()), Count: core.LBN(in.varint())}
	case SetBlock:
		*r = Record{Kind: kind, Flags: uint16(in.varint()), Block: core.BlockID(in.varint()), Location: core.Location(in.varint())}
	default:
		return r.decode(buf)
	}
	if in.short {
		return nil, errShortRecord
	}
	return in.rest, r.checkRange()
}

// fields reads a summary. Past its end they are zeros, and short is set.
type fields struct {
	rest  []byte
	short bool
}

func (f *fields) take(n uint64) (b []byte) {
	if n > uint64(len(f.rest)) {
		f.rest, f.short = nil, true
		return core.Zeros[:min(n, 8)]
	}
	b, f.rest = f.rest[:n], f.rest[n:]
	return b
}

func (f *fields) varint() uint64 {
	value, n := binary.Uvarint(f.rest)
	if n <= 0 {
		f.rest, f.short = nil, true
		return 0
	}
	f.rest = f.rest[n:]
	return value
}

// A summary is one that was read back.
type summary struct {
	from Point
	to   Position
	tail []byte
	end  Position // of the frame that holds it; zero for the note's
}

// parseSummary copies the summary at the start of some records, if there is one.
func parseSummary(b []byte) (s summary, ok bool) {
	if len(b) < headSize || Kind(b[0]) != summaryKind || core.LE.Uint64(b[16:]) > uint64(len(b)-headSize) {
		return s, false
	}
	s.from = Point{Position: Position(core.LE.Uint64(b[8:])), Previous: core.LE.Uint32(b[4:])}
	s.tail = bytes.Clone(b[headSize:][:core.LE.Uint64(b[16:])])
	for f := range s.frames {
		s.to = f.End
	}
	return s, true
}

// frames yields a substitute for each frame that the summary covers.
func (s *summary) frames(yield func(Frame) bool) {
	for at, in := s.from, (fields{rest: s.tail}); len(in.rest) > 0; {
		length, checksum := in.varint(), core.LE.Uint32(in.take(4))
		f := Frame{Start: at, End: at.Position + Position(length), checksum: checksum, bytes: in.take(in.varint()), Substitute: true}
		if f.Committed = f.End; in.short || length < HeaderSize || length > largestFrame || !yield(f) {
			return
		}
		at = f.Next()
	}
}

// UseSummaries follows ErrGap. From now on, a substitute stands for each frame that was durable, and is lost but for its summary.
func (s *Scanner) UseSummaries(c Chain) error {
	n, _ := s.spare.readNote() // the frames may tell as much
	s.durable, s.summaries = n.durable, nil
	collect := func(records []byte, end Position) {
		if found, ok := parseSummary(records); ok {
			found.end = end
			s.summaries = append(s.summaries, found)
		}
	}
	collect(n.summary, 0)
	err := s.beyond(c, true, func(f *Frame) error {
		s.durable = max(s.durable, f.Committed)
		collect(f.bytes[HeaderSize:], f.End)
		return nil
	})
	// One beyond what was durable may be left from an earlier run, and tell of frames that a power cut had torn.
	s.summaries = slices.DeleteFunc(s.summaries, func(found summary) bool { return found.end > s.durable })
	return err
}

// substitute prefers a frame that begins a run: another at that point is one that a power cut had torn.
func (s *Scanner) substitute(at Point) (found Frame, ok bool) {
	at.Skip = 0
	for i := 0; i < len(s.summaries) && at.Position < s.durable; i++ {
		if sum := &s.summaries[i]; sum.from.Position <= at.Position && at.Position < sum.to {
			for f := range sum.frames {
				if f.Start == at && (!ok || len(f.bytes) > 0 && Kind(f.bytes[0]) == Open) {
					found, ok = f, true
				}
			}
		}
	}
	return found, ok
}
