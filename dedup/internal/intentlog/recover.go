package intentlog

import (
	"bytes"
	"cmp"
	"fmt"
	"slices"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/diskio"
	"vhost-dedup/internal/base/offheap"
)

// Remains are what earlier runs have left in the file. They last until the first append.
type Remains struct {
	// Unreadable are the pages that count as zeros.
	Unreadable []diskio.BadPage

	log     *Log
	entries []entry // at most one for each page
	buffer  []byte
}

type entry struct {
	offset, length int64 // of its frames
	head           [16]byte
}

// windowPages are in memory at a time.
const windowPages = 256

// None is Scan for a log that is known to have nothing that is needed.
func (l *Log) None() *Remains { return &Remains{log: l} }

// Scan finds the entries.
func (l *Log) Scan() (*Remains, error) {
	r := l.None()
	if l.file == nil {
		return r, nil
	}
	window, err := offheap.Make[byte](windowPages * core.BlockSize)
	if err != nil {
		return nil, err
	}
	defer offheap.Free(window)
	for off := int64(0); off < l.size(); {
		part := window[:min(int64(len(window)), l.size()-off)]
		if err := r.read(part, off); err != nil {
			return nil, err
		}
		for page := range slices.Chunk(part, core.BlockSize) {
			e := entry{off + int64(entryHeader), int64(core.LE.Uint32(page[len(magic):])), [16]byte(page[entryHeader:])}
			if off += core.BlockSize; bytes.HasPrefix(page, []byte(magic)) && e.offset+e.length <= l.size() {
				r.entries = append(r.entries, e)
			}
		}
	}
	return r, nil
}

func (l *Log) size() int64 { return int64(l.pages) * core.BlockSize }

func (r *Remains) read(p []byte, off int64) error {
	if err := diskio.ReadPastBadPages(r.log.file, p, off, &r.Unreadable); err != nil {
		return fmt.Errorf("the intent log %w: %w", core.ErrUnreadable, err)
	}
	return nil
}

// Visit implements journal.Entries.
func (r *Remains) Visit(wanted func(head []byte, length int64) bool, visit func(frames []byte) (more bool)) error {
	for i := range r.entries {
		e := &r.entries[i]
		if !wanted(e.head[:], e.length) {
			continue
		}
		size := core.CeilDiv(int64(entryHeader)+e.length, core.BlockSize) * core.BlockSize
		r.buffer = slices.Grow(r.buffer[:0], int(size))[:size]
		if err := r.read(r.buffer, e.offset-int64(entryHeader)); err != nil || !visit(r.buffer[entryHeader:][:e.length]) {
			return err
		}
	}
	return nil
}

// Erase implements journal.Entries. It leaves the blocks.
func (r *Remains) Erase() error {
	if len(r.entries) == 0 {
		return nil
	}
	for _, e := range r.entries {
		if _, err := r.log.file.WriteAt(core.Zeros[:], e.offset-int64(entryHeader)); err != nil {
			return err
		}
	}
	r.entries = nil
	return r.log.file.Sync()
}

// A Claim is a record's word that a page has the content of a place.
type Claim struct {
	Page        core.LogPage
	Place       core.PBN
	Fingerprint core.Fingerprint
}

// Restore writes back the blocks whose claims are true. The others' pages never reached
// the disk, or are damaged, or have been reused since their write-back.
func (r *Remains) Restore(claims []Claim, fingerprint func([]byte) core.Fingerprint, write Writer) error {
	slices.SortFunc(claims, func(a, b Claim) int { return cmp.Compare(a.Place, b.Place) })
	window, err := offheap.Make[byte](windowPages * core.BlockSize)
	if err != nil {
		return err
	}
	defer offheap.Free(window)
	for some := range slices.Chunk(claims, windowPages) {
		var batch Batch
		for i, c := range some {
			if r.log.file == nil || sequence(c.Page) > r.log.pages {
				continue
			}
			content := window[i*core.BlockSize:][:core.BlockSize]
			if err := r.read(content, offsetOf(c.Page)); err != nil {
				return err
			}
			if fingerprint(content) == c.Fingerprint {
				batch.blocks = append(batch.blocks, &Block{content: content, place: c.Place})
			}
		}
		if err := batch.WriteBack(write); err != nil {
			return err
		}
	}
	return nil
}

// ReadFailure returns why a page counts as zeros, or nil.
func (r *Remains) ReadFailure(page core.LogPage) error {
	for _, bad := range r.Unreadable {
		if bad.Offset == offsetOf(page) {
			return bad.Cause
		}
	}
	return nil
}

func offsetOf(page core.LogPage) int64 { return (int64(page) - 1) * core.BlockSize }

// Close overwrites the unreadable pages, which has a disk replace their sectors, and
// drops the large pages that reading ahead has left, which are slow to write to.
func (r *Remains) Close() {
	if r.log.file == nil {
		return
	}
	r.log.file.Forget()
	for _, bad := range r.Unreadable {
		_, _ = r.log.file.WriteAt(core.Zeros[:], bad.Offset) // its next use writes it again
	}
}
