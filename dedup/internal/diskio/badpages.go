package diskio

import (
	"errors"
	"io"
	"slices"
)

// A BadPage is Alignment bytes of a file that cannot be read.
type BadPage struct {
	Offset int64
	Cause  error
}

// maxBadPages in one file are taken for bad sectors. More mean that the disk is failing,
// or gone.
const maxBadPages = 16

// ReadPastBadPages is ReadAt for whole pages, of which those in bad read as zeros. It adds
// any that it meets, and fails only if they are too many, or at the file's end.
func ReadPastBadPages(f File, p []byte, off int64, bad *[]BadPage) error {
	known := func(from, to int64) bool {
		return slices.ContainsFunc(*bad, func(b BadPage) bool { return from <= b.Offset && b.Offset < to })
	}
	// A bad sector can take seconds to fail, so none is asked for again.
	if !known(off, off+int64(len(p))) {
		if _, err := f.ReadAt(p, off); err == nil || errors.Is(err, io.EOF) {
			return err
		}
	}
	size, err := f.Size()
	if err != nil {
		return err
	}
	for page := range slices.Chunk(p, Alignment) {
		if clear(page); !known(off, off+1) {
			// The kernel's cache reads many pages as one, and fails them together.
			_, err := f.ReadUncached(page, off)
			if errors.Is(err, io.EOF) || err != nil && int64(len(*bad)) >= min(maxBadPages, size/Alignment/4) {
				return err
			}
			if err != nil {
				clear(page)
				*bad = append(*bad, BadPage{off, err})
			}
		}
		off += Alignment
	}
	return nil
}
