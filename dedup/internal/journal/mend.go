package journal

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/diskio"
)

// A Fault is a page that was durable, and is damaged or cannot be read.
type Fault struct { //nolint:errname // it is a finding, and fails nothing
	Spare  bool
	Offset int64
}

func (f Fault) Error() string {
	if f.Spare {
		return fmt.Sprintf("page %d of the journal's spare is damaged", f.Offset/core.BlockSize)
	}
	return fmt.Sprintf("page %d of the journal is damaged", f.Offset/core.BlockSize)
}

// faults lists each page once. The ring's size bounds it.
type faults []Fault

func (list *faults) add(f Fault) {
	if !slices.Contains(*list, f) {
		*list = append(*list, f)
	}
}

// A difference is where one copy lacks part of a frame.
type difference struct {
	*window
	page      Position
	has, want []byte
	// damage says that the frame was durable there. After a crash it is normal to lack others.
	damage bool
}

// differing visits each page of a window, as it is now, in which a frame is not whole.
func (w *window) differing(f *Frame, durable bool, visit func(difference)) {
	for at, want := f.Start.Position, f.bytes; len(want) > 0; {
		n := min(len(want), int(pageOf(at)+core.BlockSize-at))
		if has := w.bytes[at-w.start:][:n]; !bytes.Equal(has, want[:n]) {
			visit(difference{w, pageOf(at), has, want[:n], durable})
		}
		at, want = at+Position(n), want[n:]
	}
}

// compare has visit see where either copy lacks a frame of the chain.
func (s *Scanner) compare(c Chain, noted Position, visit func(difference)) error {
	for f, err := range s.Frames(c.From) {
		if err != nil || f.End > c.End.Position {
			return err
		}
		if f.Substitute {
			continue
		}
		at := f.Start.Position
		if s.main.differing(f, at < c.Synced, visit); s.spare.file != nil {
			s.fromSpare(at)
			s.spare.differing(f, at < c.Synced && noted > 0, visit)
		}
	}
	return nil
}

func (w *window) fault(page Position) Fault { return Fault{w.isSpare, int64(page) % w.size} }

// Mend makes both copies hold all of a chain durably, and has the journal go on from its
// end. It returns the damage that it has found.
func (j *Journal) Mend(s *Scanner, c Chain) ([]Fault, error) {
	var found faults
	noted, err := s.mendNote(&found)
	if err != nil {
		return nil, err
	}
	err = s.compare(c, noted, func(d difference) {
		if copy(d.has, d.want); d.damage || d.isUnreadable(d.page) {
			found.add(d.fault(d.page))
		}
		if n := len(d.mended); n == 0 || d.mended[n-1] != d.page {
			d.mended = append(d.mended, d.page)
		}
	})
	if err != nil {
		return nil, err
	}
	for _, w := range []*window{&s.main, &s.spare} {
		w.writeMended()
		// The pages that are still unreadable have no frame of the chain.
		for _, bad := range slices.Clone(w.unreadable) {
			found.add(w.fault(Position(bad.Offset)))
			w.write(core.Zeros[:], Position(bad.Offset))
		}
		if w.failure != nil {
			return nil, w.failure
		}
	}
	// The next note and summary must tell of the last frames.
	start := pageOf(max(c.From.Position, c.End.Position-min(noteSpan, Position(j.size/2))))
	var last []byte
	for at := start; at < c.End.Position; at += core.BlockSize {
		page, err := s.fromMain(at)
		if err != nil {
			return nil, err
		}
		last = append(last, page[:min(core.BlockSize, c.End.Position-at)]...)
	}
	j.resume(c.End, last)
	return found, j.syncCopies()
}

func (j *Journal) syncCopies() error { return errors.Join(j.file.Sync(), j.SyncSpare()) }

// mendNote gives the spare a note that promises nothing, if it has none. That comes before
// any frame, so only a spare that is new lacks both.
func (s *Scanner) mendNote(found *faults) (Position, error) {
	n, err := s.spare.readNote()
	if err == nil || s.spare.file == nil {
		return n.durable, nil
	}
	if !errors.Is(err, errNoNote) || !core.IsZero(s.fromSpare(0)[:core.BlockSize]) {
		found.add(Fault{true, s.spare.size})
	}
	if err := unlessFull(s.spare.writeNote(note{})); err != nil {
		return 0, err
	}
	return 0, s.spare.file.Sync()
}

func (w *window) isUnreadable(page Position) bool {
	return slices.ContainsFunc(w.unreadable, func(bad diskio.BadPage) bool { return bad.Offset == int64(page)%w.size })
}

// writeMended writes whole pages, since the kernel would have to read one that is written in part.
func (w *window) writeMended() {
	for i, n := 0, 1; i < len(w.mended); i, n = i+n, 1 {
		first := w.mended[i]
		for i+n < len(w.mended) && w.mended[i+n] == first+Position(n*core.BlockSize) {
			n++
		}
		w.write(w.bytes[first-w.start:][:n*core.BlockSize], first)
	}
	w.mended = w.mended[:0]
}

func (w *window) write(pages []byte, at Position) {
	bad := len(w.unreadable)
	w.unreadable = slices.DeleteFunc(w.unreadable, func(bad diskio.BadPage) bool {
		return (bad.Offset-int64(at)%w.size+w.size)%w.size < int64(len(pages))
	})
	if len(w.unreadable) < bad {
		w.file.Forget() // the kernel may hold it as part of a larger page, which it would read first
	}
	err := w.around(w.file.WriteAt, pages, at)
	if w.isSpare {
		err = unlessFull(err)
	}
	w.failure = cmp.Or(w.failure, core.AsNoSpace(err))
}

// Erase removes all that lies beyond a chain, which would look like a gap again.
func (j *Journal) Erase(s *Scanner, c Chain) error {
	rest := make([]byte, j.size-int64(c.End.Position-c.From.Position))
	err := j.around(j.file.WriteAt, rest, c.End.Position)
	if err == nil && j.spare.file != nil {
		err = errors.Join(j.spare.around(j.spare.file.WriteAt, rest, c.End.Position), j.spare.writeNote(note{durable: c.Synced}))
	}
	s.main.bytes, s.spare.bytes = nil, nil
	if err == nil && s.Entries != nil {
		err = s.Entries.Erase()
	}
	if err != nil {
		return err
	}
	return j.syncCopies()
}

// uncached shows what the disk holds.
type uncached struct{ diskio.File }

func (f uncached) ReadAt(p []byte, off int64) (int, error) { return f.ReadUncached(p, off) }

// Verify reads both copies from the disk, between a point and a position that is synced.
// The ring's tail must stay where it is meanwhile. It needs no lock.
func (j *Journal) Verify(from Point, synced Position) []Fault {
	s := j.Scanner()
	var found faults
	if s.main.file = (uncached{j.file}); j.spare.file != nil {
		s.spare.file = uncached{j.spare.file}
		j.noteMu.Lock()
		if n, _ := s.spare.readNote(); n.summary == nil {
			found.add(Fault{true, j.size})
		}
		j.noteMu.Unlock()
	}
	c := Chain{From: from, End: Point{Position: synced}, Synced: synced}
	end, _ := s.Follow(from) // where it breaks is all that matters
	_ = s.compare(c, synced, func(d difference) { found.add(d.fault(d.page)) })
	if end.End.Position < synced {
		found.add(s.main.fault(pageOf(end.End.Position)))
	}
	return found
}
