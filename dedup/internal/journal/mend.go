package journal

import (
	"bytes"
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

// differing visits each page of a window, as it is now, in which a frame is not whole.
func (w *window) differing(f *Frame, visit func(page Position, has, want []byte) error) error {
	for at, want := f.Start.Position, f.bytes; len(want) > 0; {
		n := min(len(want), int(pageOf(at)+core.BlockSize-at))
		if has := w.bytes[at-w.start:][:n]; !bytes.Equal(has, want[:n]) {
			if err := visit(pageOf(at), has, want[:n]); err != nil {
				return err
			}
		}
		at, want = at+Position(n), want[n:]
	}
	return nil
}

// compare has visit see where either copy lacks a frame of the chain, and says whether that
// is damage. After a crash it is normal for what was not synced yet.
func (s *Scanner) compare(c Chain, noted Position, visit func(w *window, page Position, has, want []byte, damage bool) error) error {
	for f, err := range s.Frames(c.From) {
		if err != nil || f.End > c.End.Position {
			return err
		}
		at := f.Start.Position
		err = s.main.differing(f, func(page Position, has, want []byte) error { return visit(&s.main, page, has, want, at < c.Synced) })
		if err == nil && s.spare.file != nil {
			s.fromSpare(at)
			err = s.spare.differing(f, func(page Position, has, want []byte) error {
				return visit(&s.spare, page, has, want, at < c.Synced && noted > 0)
			})
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (s *Scanner) fault(w *window, page Position) Fault {
	return Fault{w == &s.spare, int64(page) % w.size}
}

// Mend makes both copies hold all of a chain durably, and has the journal go on from its
// end. It returns the damage that it has found.
func (j *Journal) Mend(s *Scanner, c Chain) ([]Fault, error) {
	var found faults
	noted, err := s.mendNote(&found)
	if err != nil {
		return nil, err
	}
	err = s.compare(c, noted, func(w *window, page Position, has, want []byte, damage bool) error {
		if copy(has, want); damage || w.isUnreadable(page) {
			found.add(s.fault(w, page))
		}
		return s.writePage(w, page)
	})
	if err != nil {
		return nil, err
	}
	// The pages that are still unreadable have no frame of the chain.
	for _, w := range []*window{&s.main, &s.spare} {
		for _, bad := range slices.Clone(w.unreadable) {
			found.add(Fault{w == &s.spare, bad.Offset})
			if err := s.write(w, core.Zeros[:], bad.Offset); err != nil {
				return nil, err
			}
		}
	}
	last, err := s.fromMain(pageOf(c.End.Position))
	if err != nil {
		return nil, err
	}
	j.resume(c.End, last[:c.End.Position%core.BlockSize])
	return found, j.syncCopies()
}

func (j *Journal) syncCopies() error { return errors.Join(j.file.Sync(), j.SyncSpare()) }

// mendNote gives the spare a note that promises nothing, if it has none. That comes before
// any frame, so only a spare that is new lacks both.
func (s *Scanner) mendNote(found *faults) (Position, error) {
	noted, err := s.spare.readNote()
	if err == nil || s.spare.file == nil {
		return noted, nil
	}
	if !errors.Is(err, errNoNote) || !core.IsZero(s.fromSpare(0)[:core.BlockSize]) {
		found.add(Fault{true, s.spare.size})
	}
	if err := unlessFull(s.spare.writeNote(0)); err != nil {
		return 0, err
	}
	return 0, s.spare.file.Sync()
}

func (w *window) isUnreadable(page Position) bool {
	return slices.ContainsFunc(w.unreadable, func(bad diskio.BadPage) bool { return bad.Offset == int64(page)%w.size })
}

// writePage writes all of it, since the kernel would have to read one that is written in part.
func (s *Scanner) writePage(w *window, page Position) error {
	return s.write(w, w.bytes[page-w.start:][:core.BlockSize], int64(page)%w.size)
}

func (s *Scanner) write(w *window, page []byte, off int64) error {
	if w.isUnreadable(Position(off)) {
		w.file.Forget() // the kernel may hold it as part of a larger page, which it would read first
		w.unreadable = slices.DeleteFunc(w.unreadable, func(bad diskio.BadPage) bool { return bad.Offset == off })
	}
	_, err := w.file.WriteAt(page, off)
	if w == &s.spare {
		return unlessFull(err)
	}
	return core.AsNoSpace(err)
}

// Erase removes all that lies beyond a chain, which would look like a gap again.
func (j *Journal) Erase(s *Scanner, c Chain) error {
	rest := make([]byte, j.size-int64(c.End.Position-c.From.Position))
	err := j.around(j.file.WriteAt, rest, c.End.Position)
	if err == nil && j.spare.file != nil {
		err = errors.Join(j.spare.around(j.spare.file.WriteAt, rest, c.End.Position), j.spare.writeNote(c.Synced))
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
		if _, err := s.spare.readNote(); err != nil {
			found.add(Fault{true, j.size})
		}
	}
	c := Chain{From: from, End: Point{Position: synced}, Synced: synced}
	end, _ := s.Follow(from) // where it breaks is all that matters
	_ = s.compare(c, synced, func(w *window, page Position, _, _ []byte, _ bool) error {
		found.add(s.fault(w, page))
		return nil
	})
	if end.End.Position < synced {
		found.add(s.fault(&s.main, pageOf(end.End.Position)))
	}
	return found
}
