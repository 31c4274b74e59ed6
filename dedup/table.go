package dedup

import (
	"bytes"
	"errors"
	"fmt"
	"io"

	"vhost-dedup/dedup/internal/diskio"
)

// tableID names one of the paged metadata files.
type tableID uint8

const (
	tableBlocks   tableID = iota // pbn → fingerprint, references, flags
	tableSpace                   // one bit per block in use
	tableMaps                    // the nodes of all volume maps
	tableNodeRefs                // node → references, or the next free node
	tableCount
)

var tableNames = [tableCount]string{"blocks", "space", "maps", "noderefs"}

// A page is 510 words after this header:
//
//	0 checksum   4 table   8 page number
const (
	pageHeaderSize = 16
	pageWords      = (BlockSize - pageHeaderSize) / 8
)

type page [BlockSize]byte

func (p *page) word(i uint64) uint64 { return le.Uint64(p[pageHeaderSize+8*i:]) }
func (p *page) setWord(i, w uint64)  { le.PutUint64(p[pageHeaderSize+8*i:], w) }
func (p *page) body() []byte         { return p[pageHeaderSize:] }

// Every page has two slots. A checkpoint writes the one that the previous
// checkpoint does not use, so a crash leaves that checkpoint whole. The file
// alternates groups of first and second slots, to keep neighbours adjacent.
const (
	groupPages = 64
	groupBytes = 2 * groupPages * BlockSize
)

// tableState says where a table's pages are.
type tableState struct {
	Written bitset `json:"written"` // other pages read as zeros
	Second  bitset `json:"second_slot"`
}

type table struct {
	tableState
	id       tableID
	file     diskio.File
	seed     uint32
	reserved uint64 // pages for which the file has space
}

func (t *table) state() tableState {
	return tableState{Written: bytes.Clone(t.Written), Second: bytes.Clone(t.Second)}
}

func (t *table) offset(n uint64) int64 {
	off := int64(n/groupPages)*groupBytes + int64(n%groupPages)*BlockSize
	if t.Second.has(n) {
		off += groupBytes / 2
	}
	return off
}

// switchSlot directs the next write of page n away from its committed version.
func (t *table) switchSlot(n uint64) {
	t.Second.set(n, t.Written.has(n) && !t.Second.has(n))
	t.Written.set(n, true)
}

// reserve sets space aside, so that a checkpoint never meets a full filesystem.
func (t *table) reserve(pages uint64) error {
	if pages <= t.reserved {
		return nil
	}
	from, to := int64(t.reserved/groupPages), int64(ceilDiv(pages, groupPages))
	if err := t.file.Allocate(from*groupBytes, (to-from)*groupBytes); err != nil {
		return asNoSpace(err)
	}
	t.reserved = uint64(to) * groupPages
	return nil
}

func (t *table) read(n uint64, p *page) error {
	if !t.Written.has(n) {
		clear(p[:])
		return nil
	}
	_, err := t.file.ReadAt(p[:], t.offset(n))
	switch {
	case err != nil && !errors.Is(err, io.EOF):
		return fmt.Errorf("page %d of %q %w: %w", n, tableNames[t.id], errUnreadable, err)
	case err != nil, le.Uint32(p[:]) != checksum(t.seed, p[4:]), le.Uint32(p[4:]) != uint32(t.id), le.Uint64(p[8:]) != n:
		return fmt.Errorf("page %d of %q is %w: it fails its checksum", n, tableNames[t.id], ErrDamaged)
	}
	return nil
}

// seal fills in the header of page n before it is written.
func (t *table) seal(n uint64, p *page) {
	le.PutUint32(p[4:], uint32(t.id))
	le.PutUint64(p[8:], n)
	le.PutUint32(p[:], checksum(t.seed, p[4:]))
}
