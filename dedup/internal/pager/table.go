package pager

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"
	"unsafe"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/diskio"
)

// Table names one of the paged files. The numbers are part of the format.
type Table uint8

// The tables.
const (
	Blocks        Table = iota // block → fingerprint, references, flags; of formats 1 and 2
	Space                      // one bit for each PBN in use
	Maps                       // the nodes of all volume maps
	NodeRefs                   // node → references
	Locations                  // block → location; of format 2
	Packs                      // PBN → the number of packed blocks in it
	Directory                  // page of another table → its generation
	Entries                    // block → fingerprint, references, flags, location
	Parity                     // from which a page of another table is rebuilt
	Runs                       // node → its content, if that is a few runs
	Catalog                    // the volumes
	DirectoryCopy              // has the same pages in the same slots, and no State of its own
	Tables
)

// Names are the tables' file names. Those of format 3 have a dot, so that they are
// unlikely to be what somebody has called an older pool's data.
var Names = [Tables]string{
	"blocks", "space", "maps", "noderefs", "locations", "packs", "directory",
	"blocks.entries", "tables.parity", "maps.runs", "volumes.catalog", "directory.copy",
}

// derived reports whether a checkpoint works out the table's pages from the others that it writes.
func (t Table) derived() bool { return t == Parity || t == Runs }

// original returns the table whose State says where the pages of t are.
func (t Table) original() Table {
	if t == DirectoryCopy {
		return Directory
	}
	return t
}

// A page is 510 words after this header:
//
//	0 checksum   4 table   8 page number   12 generation
const (
	headerSize = 16
	PageWords  = (core.BlockSize - headerSize) / 8
)

// Page is one page of a table.
type Page [core.BlockSize]byte

// Word returns word i of the body.
func (p *Page) Word(i uint64) uint64 { return core.LE.Uint64(p.Body()[8*i:]) }

// SetWord sets word i of the body.
func (p *Page) SetWord(i, w uint64) { core.LE.PutUint64(p.Body()[8*i:], w) }

// Body is the page without its header. Slicing p would test it for nil by
// reading its first byte, which nearly always misses the processor's caches.
func (p *Page) Body() []byte { return unsafe.Slice((*byte)(unsafe.Pointer(p)), len(p))[headerSize:] }

// Generation tells the checkpoint that wrote a page. Format 1 wrote zero.
type Generation uint32

func (p *Page) generation() Generation { return Generation(core.LE.Uint32(p[12:])) }

func (p *Page) number() uint64 { return uint64(core.LE.Uint32(p[8:])) }
func (p *Page) table() uint32  { return core.LE.Uint32(p[4:]) }

// blank reports whether a page of a table need not be written.
func (p *Page) blank(t Table) bool { return core.IsZero(p.Body()) && (t != Parity || p.digests() == 0) }

// Every page has two slots. A checkpoint writes the one that the previous
// checkpoint does not use, so a crash leaves that checkpoint whole. The file
// alternates groups of first and second slots, to keep neighbours adjacent.
const (
	GroupPages = 64
	groupBytes = 2 * GroupPages * core.BlockSize
)

// PagesIn counts the pages that a table's file of this size has slots for.
func PagesIn(size int64) uint64 { return uint64(core.CeilDiv(size, groupBytes)) * GroupPages }

// State is what the superblock keeps of a table.
type State struct {
	Written core.Bitset `json:"written"` // other pages read as zeros
	Second  core.Bitset `json:"second_slot"`
	// Generations are those of the directory's own pages. Any other table has the
	// sum of each group's, by which a repair can trust a directory that it rebuilt.
	Generations []Generation `json:"generations,omitempty"`
	// Unprotected are the pages of Parity that do not count, or those of the directory that have no copy.
	Unprotected core.Bitset `json:"unprotected,omitempty"`
}

type table struct {
	State
	id   Table
	file diskio.File // nil for a table that the pool no longer has
	seed uint32

	reserved       core.Bitset // groups whose slots all have space in the file
	reservedGroups int64
	taken          core.Bitset // groups that may have some
}

func (t *table) snapshot() State {
	return State{
		Written: slices.Clone(t.Written), Second: slices.Clone(t.Second), Generations: slices.Clone(t.Generations),
		Unprotected: bytes.TrimRight(slices.Clone(t.Unprotected), "\x00"),
	}
}

func slotOffset(n uint64, second bool) int64 {
	off := int64(n/GroupPages)*groupBytes + int64(n%GroupPages)*core.BlockSize
	if second {
		off += groupBytes / 2
	}
	return off
}

// A version is one writing of a page.
type version struct {
	number     uint64
	offset     int64
	generation Generation
}

// read fills p with what a slot holds, if that is page n.
func (t *table) read(n uint64, offset int64, p *Page) error {
	_, err := t.file.ReadUncached(p[:], offset)
	switch {
	case err != nil && !errors.Is(err, io.EOF):
		return fmt.Errorf("page %d of %q %w: %w", n, Names[t.id], core.ErrUnreadable, err)
	case err != nil || !t.sealed(n, p):
		return core.Damagef("page %d of %q fails its checksum", n, Names[t.id])
	}
	return nil
}

// readVersion is read for a page that must be current. A checksum cannot show
// that: a disk that drops a write leaves an older page, whole.
func (t *table) readVersion(v version, p *Page) error {
	if err := t.read(v.number, v.offset, p); err != nil {
		return err
	}
	if p.generation() != v.generation {
		return core.Damagef("page %d of %q is of generation %d, not %d: the disk lost a write",
			v.number, Names[t.id], p.generation(), v.generation)
	}
	return nil
}

// readTogether reads versions that lie within windowBytes in one request. It returns
// them within buffer, with nil for each that is not sound.
func (t *table) readTogether(versions []version, buffer []byte) []*Page {
	pages := make([]*Page, len(versions))
	if len(versions) == 0 {
		return pages
	}
	from, to := versions[0].offset, int64(0)
	for _, v := range versions {
		from, to = min(from, v.offset), max(to, v.offset+core.BlockSize)
	}
	if _, err := t.file.ReadUncached(buffer[:to-from], from); err != nil {
		return pages
	}
	for i, v := range versions {
		if p := (*Page)(buffer[v.offset-from:]); t.sealed(v.number, p) && p.generation() == v.generation {
			pages[i] = p
		}
	}
	return pages
}

// readEach is readTogether, but for one bad sector failing them all.
func (t *table) readEach(versions []version, buffer []byte, visit func(version, *Page, error)) {
	var single *Page
	for i, p := range t.readTogether(versions, buffer) {
		var err error
		if p == nil {
			single = cmp.Or(single, new(Page))
			p, err = single, t.readVersion(versions[i], single)
		}
		visit(versions[i], p, err)
	}
}

func (t *table) sealed(n uint64, p *Page) bool {
	return core.LE.Uint32(p[:]) == core.Checksum(t.seed, p[4:]) &&
		(t.id == Parity || p.table() == uint32(t.id)) && p.number() == n
}

// seal fills in the header of page n before it is written.
func (t *table) seal(n uint64, g Generation, p *Page) {
	p.label(keyOf(t.id, n), g)
	core.LE.PutUint32(p[:], core.Checksum(t.seed, p[4:]))
}

// label fills in the header, but for the checksum.
func (p *Page) label(k key, g Generation) {
	if k.table() != Parity {
		core.LE.PutUint32(p[4:], uint32(k.table()))
	}
	core.LE.PutUint32(p[8:], uint32(k.number()))
	core.LE.PutUint32(p[12:], uint32(g))
}
