package dedup

import (
	"errors"
	"io"
	"iter"
)

// journalFrame is a frame read back from the ring. Its records are valid until
// the next frame is read.
type journalFrame struct {
	start    replayPoint
	end      position
	synced   position
	checksum uint32
	records  []byte
}

func (f *journalFrame) next() replayPoint { return replayPoint{Position: f.end, Previous: f.checksum} }

// all yields each record, or a last error. It reuses one record.
func (f *journalFrame) all() iter.Seq2[*record, error] {
	return func(yield func(*record, error) bool) {
		var r record
		for rest := f.records; len(rest) > 0; {
			var err error
			if rest, err = r.decode(rest); !yield(&r, err) || err != nil {
				return
			}
		}
	}
}

// journalScanner reads frames through a window that moves along the ring.
type journalScanner struct {
	file   io.ReaderAt
	size   int64
	seed   uint32
	window []byte
	start  position // of the window
}

func newJournalScanner(file io.ReaderAt, id *identity) *journalScanner {
	return &journalScanner{file: file, size: id.JournalSize, seed: id.seed(), window: make([]byte, 0, min(id.JournalSize, 1<<20))}
}

// from returns the ring's bytes from at on: at least enough for any frame.
func (s *journalScanner) from(at position) ([]byte, error) {
	if at < s.start || at+position(maxFrameSize(s.size)) > s.start+position(len(s.window)) {
		s.start, s.window = at, s.window[:cap(s.window)]
		if err := aroundRing(s.file.ReadAt, s.size, s.window, at); errors.Is(err, io.EOF) {
			return nil, errJournalGap
		} else if err != nil {
			return nil, err
		}
	}
	return s.window[at-s.start:], nil
}

// parse returns the frame at the start of b, if a whole one was written there at.
func (s *journalScanner) parse(b []byte, at position) (journalFrame, bool) {
	length := int(le.Uint32(b[4:]))
	if position(le.Uint64(b[8:])) != at || length < frameHeaderSize || length > maxFrameSize(s.size) ||
		length%frameAlignment != 0 || le.Uint32(b) != checksum(s.seed, b[4:length]) {
		return journalFrame{}, false
	}
	f := journalFrame{
		start: replayPoint{Position: at, Previous: le.Uint32(b[24:])}, end: at + position(length),
		synced: position(le.Uint64(b[16:])), checksum: le.Uint32(b), records: b[frameHeaderSize:length],
	}
	return f, f.synced <= at
}

// frames yields the unbroken chain of frames from a point, or a last error.
func (s *journalScanner) frames(from replayPoint) iter.Seq2[*journalFrame, error] {
	return func(yield func(*journalFrame, error) bool) {
		var f journalFrame
		for at := from; int64(at.Position-from.Position) < s.size; at = f.next() {
			b, err := s.from(at.Position)
			if err != nil {
				yield(nil, err)
				return
			}
			var ok bool
			if f, ok = s.parse(b, at.Position); !ok || f.start.Previous != at.Previous || !yield(&f, nil) {
				return
			}
		}
	}
}

// syncedBeyond reports whether a later frame says that the frame at broken was
// once durable. That tells damage from the torn end that a power cut leaves.
func (s *journalScanner) syncedBeyond(tail, broken position) (bool, error) {
	for at, end := broken, tail+position(s.size); at < end; {
		b, err := s.from(at)
		if err != nil {
			return false, err
		}
		for ; len(b) >= maxFrameSize(s.size) && at < end; b, at = b[frameAlignment:], at+frameAlignment {
			if position(le.Uint64(b[8:])) != at {
				continue
			}
			if f, ok := s.parse(b, at); ok && f.synced > broken {
				return true, nil
			}
		}
	}
	return false, nil
}
