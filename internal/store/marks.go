package store

import (
	"context"
	"fmt"
	"os"
	"sync"

	"vhost-dedup/internal/store/format"
)

// ordinals is a set of the ordinals of one pack.
type ordinals [format.MaxOrdinals / 8]byte

func (s *ordinals) has(o format.Ordinal) bool { return s[o/8]>>(o%8)&1 != 0 }

func (s *ordinals) add(o format.Ordinal) { s[o/8] |= 1 << (o % 8) }

// within returns those of a frame as a mask, in which a page is bit 0.
func (s *ordinals) within(f format.Frame) (mask uint16) {
	for i := range f.Span() {
		if o := f.First + format.Ordinal(i); f.Holds(o) && s.has(o) {
			mask |= 1 << i
		}
	}
	return mask
}

// marks is a set of locations. It is in a nameless file, since it grows with the store.
type marks struct {
	mu     sync.Mutex
	file   *os.File
	places map[format.PackID]int64
}

func (s *Store) newMarks() (*marks, error) {
	_ = os.MkdirAll(s.cacheDir, 0o700) // it may have been deleted
	file, err := os.CreateTemp(s.cacheDir, "marks")
	if err != nil {
		return nil, fmt.Errorf("make a temporary file: %w", err)
	}
	return &marks{file: file, places: map[format.PackID]int64{}}, os.Remove(file.Name())
}

func (m *marks) close() { m.file.Close() }

func (m *marks) readLocked(id format.PackID, set *ordinals) (err error) {
	clear(set[:])
	if place, ok := m.places[id]; ok {
		_, err = m.file.ReadAt(set[:], place)
	}
	return err
}

func (m *marks) of(id format.PackID) (*ordinals, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	set := new(ordinals)
	return set, m.readLocked(id, set)
}

// add marks the locations of some runs.
func (m *marks) add(runs ...format.Run) error {
	byPack := map[format.PackID][]format.Run{}
	for _, r := range runs {
		byPack[r.At.Pack] = append(byPack[r.At.Pack], r)
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	var set ordinals
	for id, runs := range byPack {
		if err := m.readLocked(id, &set); err != nil {
			return err
		}
		for _, r := range runs {
			for i := range int(r.Count) {
				set.add(r.At.Plus(i).Ordinal)
			}
		}
		if _, ok := m.places[id]; !ok {
			m.places[id] = int64(len(m.places) * len(set))
		}
		if _, err := m.file.WriteAt(set[:], m.places[id]); err != nil {
			return err
		}
	}
	return nil
}

// A marker marks all that some trees need, and reads each page once.
type marker struct {
	*marks
	packReader *packReader
	// unreadable, if set, decides whether to go on without a page.
	unreadable func(at format.Location, err error) error
}

// mark marks a page after all below it, so that a marked page can be skipped.
func (m marker) mark(ctx context.Context, at format.Location, level int) error {
	if at.IsHole() {
		return nil
	}
	if set, err := m.of(at.Pack); err != nil || set.has(at.Ordinal) {
		return err
	}
	page, err := m.packReader.page(ctx, at, level)
	if err != nil && m.unreadable != nil {
		return m.unreadable(at, err)
	} else if err != nil {
		return err
	}
	width := fanOut
	if level == format.TopLevel {
		width = 1
	}
	if level == 0 {
		err = m.add(page.Runs...)
	} else {
		err = each(ctx, width, children(page), func(ctx context.Context, _ int, child format.Location) error {
			return m.mark(ctx, child, level-1)
		})
	}
	if err != nil {
		return err
	}
	return m.add(format.Run{Count: 1, At: at})
}

func children(page format.Page) (all []format.Location) {
	for _, r := range page.Runs {
		for i := range int(r.Count) {
			all = append(all, r.At.Plus(i))
		}
	}
	return all
}
