package journal

import (
	"errors"
	"fmt"
	"io"
	"iter"

	"vhost-dedup/dedup/internal/core"
)

// ErrGap means that frames which were durable are gone.
var ErrGap = core.Damagef("part of the journal was durable and can no longer be read")

// Frame is a frame read back from the ring. Its records are valid until the
// next frame is read.
type Frame struct {
	Start    Point
	End      Position
	Synced   Position
	checksum uint32
	records  []byte
}

// Next is where the following frame goes.
func (f *Frame) Next() Point { return Point{Position: f.End, Previous: f.checksum} }

// Records yields each record, or a last error. It reuses one Record.
func (f *Frame) Records() iter.Seq2[*Record, error] {
	return func(yield func(*Record, error) bool) {
		var r Record
		for rest := f.records; len(rest) > 0; {
			var err error
			if rest, err = r.decode(rest); !yield(&r, err) || err != nil {
				return
			}
		}
	}
}

// Scanner reads frames through a window that moves along the ring.
type Scanner struct {
	ring
	window []byte
	start  Position // of the window
}

// Scanner returns a reader of the ring, which must not be written meanwhile.
func (j *Journal) Scanner() *Scanner {
	return &Scanner{ring: j.ring, window: make([]byte, 0, min(j.size, 1<<20))}
}

// from returns the ring's bytes from at on: at least enough for any frame.
func (s *Scanner) from(at Position) ([]byte, error) {
	if at < s.start || at+Position(s.maxFrame()) > s.start+Position(len(s.window)) {
		s.start, s.window = at, s.window[:cap(s.window)]
		if err := s.around(s.file.ReadAt, s.window, at); errors.Is(err, io.EOF) {
			return nil, ErrGap
		} else if err != nil {
			return nil, fmt.Errorf("the journal %w: %w", core.ErrUnreadable, err)
		}
	}
	return s.window[at-s.start:], nil
}

// parse returns the frame at the start of b, if a whole one was written there at.
func (s *Scanner) parse(b []byte, at Position) (Frame, bool) {
	length := int(core.LE.Uint32(b[4:]))
	if Position(core.LE.Uint64(b[8:])) != at || length < HeaderSize || length > s.maxFrame() ||
		length%Alignment != 0 || core.LE.Uint32(b) != core.Checksum(s.seed, b[4:length]) {
		return Frame{}, false
	}
	f := Frame{
		Start: Point{Position: at, Previous: core.LE.Uint32(b[24:])}, End: at + Position(length),
		Synced: Position(core.LE.Uint64(b[16:])), checksum: core.LE.Uint32(b), records: b[HeaderSize:length],
	}
	return f, f.Synced <= at
}

// Frames yields the unbroken chain of frames from a point, or a last error.
func (s *Scanner) Frames(from Point) iter.Seq2[*Frame, error] {
	return func(yield func(*Frame, error) bool) {
		var f Frame
		for at := from; int64(at.Position-from.Position) < s.size; at = f.Next() {
			b, err := s.from(at.Position)
			if err != nil {
				yield(nil, err)
				return
			}
			var ok bool
			if f, ok = s.parse(b, at.Position); !ok || f.Start.Previous != at.Previous || !yield(&f, nil) {
				return
			}
		}
	}
}

// Follow returns where the chain from a point ends, and how far its frames say
// that it was synced. With ErrGap, both are still right for what is left.
func (s *Scanner) Follow(from Point) (end Point, synced Position, err error) {
	end, synced = from, from.Position
	for f, err := range s.Frames(from) {
		if err != nil {
			return end, synced, err
		}
		end, synced = f.Next(), max(synced, f.Synced)
	}
	return end, synced, nil
}

// End is Follow, and also searches the rest of the ring for signs of a gap.
func (s *Scanner) End(from Point) (end Point, synced Position, err error) {
	if end, synced, err = s.Follow(from); err == nil {
		err = s.checkBeyond(from.Position, end.Position)
	}
	return end, synced, err
}

// checkBeyond fails if a later frame says that the frame at broken was once
// durable. That tells damage from the torn end that a power cut leaves. The
// frame may be of a later lap, if the superblock is an old one.
func (s *Scanner) checkBeyond(tail, broken Position) error {
	for at, end := broken, tail+Position(s.size); at < end; {
		b, err := s.from(at)
		if err != nil {
			return err
		}
		for ; len(b) >= s.maxFrame() && at < end; b, at = b[Alignment:], at+Alignment {
			claimed := Position(core.LE.Uint64(b[8:]))
			if claimed < at || Position(core.LE.Uint64(b[16:])) <= broken || core.LE.Uint32(b[28:]) != 0 {
				continue
			}
			if _, ok := s.parse(b, claimed); ok {
				return ErrGap
			}
		}
	}
	return nil
}
