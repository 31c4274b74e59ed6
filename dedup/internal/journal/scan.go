package journal

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"iter"
	"slices"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/diskio"
)

// ErrGap means that frames which were durable are gone.
var ErrGap = core.Damagef("part of the journal was durable and can no longer be read")

// Frame is a frame read back from the ring. Its records are valid until the
// next frame is read.
type Frame struct {
	Start             Point
	End               Position
	Synced, Committed Position
	// Substitute says that the frame itself is lost. It has the brief records of its summary.
	Substitute bool

	bytes    []byte
	checksum uint32
}

// records leaves out a summary.
func (f *Frame) records() []byte {
	switch {
	case f.Substitute:
		return f.bytes
	case len(f.bytes) > HeaderSize && Kind(f.bytes[HeaderSize]) == summaryKind:
		return nil
	}
	return f.bytes[HeaderSize:]
}

// Next is where the following frame goes.
func (f *Frame) Next() Point { return Point{Position: f.End, Previous: f.checksum} }

// Records yields each record, or a last error. It reuses one Record.
func (f *Frame) Records() iter.Seq2[*Record, error] {
	return func(yield func(*Record, error) bool) {
		var r Record
		for rest := f.records(); len(rest) > 0; {
			var err error
			if f.Substitute {
				rest, err = r.decodeBrief(rest)
			} else {
				rest, err = r.decode(rest)
			}
			if !yield(&r, err) || err != nil {
				return
			}
		}
	}
}

// parse returns the frame at the start of b, if a whole one was written there at.
func (r *ring) parse(b []byte, at Position) (Frame, bool) {
	if len(b) < HeaderSize {
		return Frame{}, false
	}
	length := int(core.LE.Uint32(b[4:]))
	if Position(core.LE.Uint64(b[8:])) != at || length < HeaderSize || length > min(r.maxFrame(), len(b)) ||
		length%Alignment != 0 || core.LE.Uint32(b) != core.Checksum(r.seed, b[4:length]) {
		return Frame{}, false
	}
	f := Frame{
		Start: Point{Position: at, Previous: core.LE.Uint32(b[24:])}, End: at + Position(length),
		Synced: Position(core.LE.Uint64(b[16:])), Committed: committedIn(b), checksum: core.LE.Uint32(b), bytes: b[:length],
	}
	if f.Committed > at {
		return Frame{}, false
	}
	return f, true
}

func committedIn(header []byte) Position {
	return Position(core.LE.Uint64(header[16:])) + Position(core.LE.Uint32(header[28:]))
}

// link is parse for the frame that continues a chain.
func (r *ring) link(b []byte, at Point) (Frame, bool) {
	f, ok := r.parse(b, at.Position)
	return f, ok && f.Start.Previous == at.Previous
}

// A window moves along one copy of the ring.
type window struct {
	ring
	bytes      []byte
	start      Position // a multiple of the page size
	unreadable []diskio.BadPage
	isSpare    bool

	mended  []Position // pages of bytes that are yet to be written, ascending
	failure error      // of such a write
}

// from returns the bytes from at on: at least enough for any frame. After an error they are zeros.
func (w *window) from(at Position) (b []byte, err error) {
	if at < w.start || at+Position(w.maxFrame()) > w.start+Position(len(w.bytes)) {
		w.writeMended()
		if w.start = pageOf(at); w.bytes == nil {
			w.bytes = make([]byte, min(w.size, 1<<20))
		}
		err = w.around(func(p []byte, off int64) (int, error) {
			return len(p), diskio.ReadPastBadPages(w.file, p, off, &w.unreadable)
		}, w.bytes, w.start)
		if err != nil {
			clear(w.bytes)
		}
	}
	return w.bytes[at-w.start:], err
}

// hides returns why a frame at a position may be there unread, or nil.
func (w *window) hides(at Position) error {
	i := slices.IndexFunc(w.unreadable, func(bad diskio.BadPage) bool {
		return (bad.Offset-int64(pageOf(at))%w.size+w.size)%w.size <= int64(w.maxFrame())
	})
	if i < 0 {
		return nil
	}
	return w.unreadable[i].Cause
}

// Entries are runs of frames that the intent log has, in no order and of any age.
type Entries interface {
	// Visit reads those that are wanted, judging by their first 16 bytes.
	Visit(wanted func(head []byte, length int64) bool, visit func(frames []byte) (more bool)) error
	// Erase durably removes them all.
	Erase() error
}

// Scanner reads frames. It takes each from the ring, or else from the spare, or else from the Entries.
type Scanner struct {
	// Entries may be nil.
	Entries Entries

	main, spare window // the spare's file may be nil
	spareFault  error  // more than a few bad pages

	summaries []summary // see UseSummaries; the sizes of the files bound them
	durable   Position
}

// Scanner returns a reader of the ring, which must not be written meanwhile.
func (j *Journal) Scanner() *Scanner {
	return &Scanner{main: window{ring: j.ring}, spare: window{ring: j.spare, isSpare: true}}
}

func unreadable(cause error) error {
	return fmt.Errorf("the journal %w: %w", core.ErrUnreadable, cause)
}

func (s *Scanner) fromMain(at Position) ([]byte, error) {
	b, err := s.main.from(at)
	if err == nil {
		return b, nil
	}
	if s.main.bytes = nil; errors.Is(err, io.EOF) {
		return nil, ErrGap
	}
	return nil, unreadable(err)
}

// fromSpare never fails, since the ring may be enough.
func (s *Scanner) fromSpare(at Position) []byte {
	b, err := s.spare.from(at)
	s.spareFault = cmp.Or(s.spareFault, err)
	return b
}

func (s *Scanner) find(at Point) (f Frame, ok bool, err error) {
	b, err := s.fromMain(at.Position)
	if err != nil {
		return f, false, err
	}
	if f, ok = s.main.link(b, at); !ok && s.spare.file != nil {
		f, ok = s.main.link(s.fromSpare(at.Position), at)
	}
	if !ok && s.Entries != nil {
		f, ok, err = s.findInEntries(at)
	}
	if ok || err != nil {
		return f, ok, err
	}
	f, ok = s.substitute(at)
	// A repair may meet further gaps, and gives up none that a second attempt might read.
	if hidden := cmp.Or(s.main.hides(at.Position), s.spare.hides(at.Position)); ok && hidden != nil {
		return f, false, unreadable(hidden)
	}
	return f, ok, nil
}

func (s *Scanner) findInEntries(at Point) (f Frame, ok bool, err error) {
	var skip Position
	err = s.Entries.Visit(func(head []byte, length int64) bool {
		skip = at.Position - Position(core.LE.Uint64(head[8:]))
		return skip >= 0 && skip < Position(length)
	}, func(frames []byte) bool {
		f, ok = s.main.link(frames[skip:], at)
		return !ok
	})
	return f, ok, err
}

// Frames yields the unbroken chain of frames from a point, or a last error.
func (s *Scanner) Frames(from Point) iter.Seq2[*Frame, error] {
	return func(yield func(*Frame, error) bool) {
		var f Frame
		for at := from; int64(at.Position-from.Position) < s.main.size; at = f.Next() {
			var ok bool
			var err error
			if f, ok, err = s.find(at); err != nil {
				yield(nil, err)
				return
			}
			if !ok || !yield(&f, nil) {
				return
			}
		}
	}
}

// A Chain is the frames that follow each other from a point.
//
// Invariant: From <= Synced <= Committed <= End.
type Chain struct {
	From, End Point
	// Synced and Committed are as in Marks, as far as the disk tells.
	Synced, Committed Position

	stops []Point // of frames, about stopBytes apart
}

const stopBytes = 256 << 10

// FramesFrom is Frames for those of a chain that begin at or after a position.
func (s *Scanner) FramesFrom(c Chain, first Position) iter.Seq2[*Frame, error] {
	from := c.From
	for i := 0; i < len(c.stops) && c.stops[i].Position <= first; i++ {
		from = c.stops[i]
	}
	return func(yield func(*Frame, error) bool) {
		for f, err := range s.Frames(from) {
			if (err != nil || f.Start.Position >= first) && !yield(f, err) {
				return
			}
		}
	}
}

// Follow returns the chain from a point. With ErrGap, it is still right for what is left.
func (s *Scanner) Follow(from Point) (Chain, error) {
	c := Chain{From: from, End: from, Synced: from.Position, Committed: from.Position}
	for f, err := range s.Frames(from) {
		if err != nil {
			return c, err
		}
		if f.End/stopBytes > f.Start.Position/stopBytes {
			c.stops = append(c.stops, f.Next())
		}
		c.End, c.Synced, c.Committed = f.Next(), max(c.Synced, f.Synced), max(c.Committed, f.Committed)
	}
	return c, nil
}

// Empty returns the chain from a point, if it has no frame and the note tells of none.
func (s *Scanner) Empty(from Point) (_ Chain, empty bool) {
	c, err := s.Follow(from)
	n, _ := s.spare.readNote()
	return c, err == nil && c.End == from && n.durable <= from.Position
}

// End is Follow, and also looks everywhere else for signs of a gap.
func (s *Scanner) End(from Point) (Chain, error) {
	c, err := s.Follow(from)
	n, errNote := s.spare.readNote()
	noted, broken := n.durable, c.End.Position
	c.Synced = max(c.Synced, min(noted, broken))
	c.Committed = max(c.Committed, c.Synced)
	switch {
	case err != nil:
		return c, err
	case noted > broken:
		err = ErrGap
	default:
		// A later frame that calls the break durable tells damage from the torn end that a power cut leaves.
		err = s.beyond(c, false, func(f *Frame) error {
			if f.Committed > broken {
				return ErrGap
			}
			return nil
		})
	}
	// Nothing is given up that a second attempt might read. Without the note, that may be any page.
	hidden := s.main.hides(broken)
	if errors.Is(err, ErrGap) {
		hidden = cmp.Or(hidden, s.spare.hides(broken))
		if !errors.Is(s.spareFault, io.EOF) {
			hidden = cmp.Or(hidden, s.spareFault)
		}
	} else if errNote == nil {
		hidden = nil
	}
	if hidden != nil {
		return c, unreadable(hidden)
	}
	return c, err
}

// beyond visits the whole frames that lie past a chain's end, in no order and perhaps
// twice. They may be of a later lap, if the superblock is an old one. Unless it is thorough,
// it leaves out the spare, and the part of the ring that this lap has not reached.
func (s *Scanner) beyond(c Chain, thorough bool, visit func(*Frame) error) error {
	err := s.search(c, thorough, s.fromMain, visit)
	if err == nil && thorough && s.spare.file != nil {
		err = s.search(c, thorough, func(at Position) ([]byte, error) { return s.fromSpare(at), nil }, visit)
	}
	if err != nil || s.Entries == nil {
		return err
	}
	var at Position
	errRead := s.Entries.Visit(func(head []byte, length int64) bool {
		at = Position(core.LE.Uint64(head[8:]))
		return at+Position(length) > c.End.Position
	}, func(frames []byte) bool {
		for f, ok := s.main.parse(frames, at); ok && err == nil; f, ok = s.main.parse(frames, f.End) {
			if frames = frames[len(f.bytes):]; f.Start.Position >= c.End.Position {
				err = visit(&f)
			}
		}
		return err == nil
	})
	return cmp.Or(errRead, err)
}

// unreachedBytes of an earlier lap's frames show that this lap has not come so far. No damage
// makes those, and a disk that drops a write leaves far fewer.
const unreachedBytes = 1 << 20

func (s *Scanner) search(c Chain, thorough bool, from func(Position) ([]byte, error), visit func(*Frame) error) error {
	size, least, earlier := Position(s.main.size), s.main.maxFrame(), 0
	for at, end := c.End.Position, c.From.Position+size; at < end && (thorough || earlier < unreachedBytes); {
		b, err := from(at)
		if err != nil {
			return err
		}
		for ; len(b) >= least && at < end; b, at = b[Alignment:], at+Alignment {
			claimed := Position(core.LE.Uint64(b[8:]))
			if claimed%Alignment != 0 || claimed == 0 || (claimed-at)%size != 0 {
				continue
			}
			switch f, ok := s.main.parse(b, claimed); {
			case !ok:
			case claimed < at:
				earlier += len(f.bytes)
			default:
				if err := visit(new(f)); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

// Stranded visits the frames beyond a gap, in no order and perhaps twice.
func (s *Scanner) Stranded(c Chain, visit func(*Frame) error) error { return s.beyond(c, true, visit) }
