package hints

import (
	"encoding/binary"
	"slices"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/ledger"
)

// A Backlog is what the compactor has yet to do.
type Backlog struct {
	// Zones have been written since it last took them. Their numbers are its own.
	Zones []uint64
	// Sweep is the zone from which it must look at all, or zero.
	Sweep uint64
	// Compressing says that it compressed all the others.
	Compressing bool
}

// Compactor is the part whose backlog is saved.
type Compactor interface {
	// NoteWrite is told of the writes that the saved backlog lacks.
	NoteWrite(tx *ledger.Tx, v core.VolumeID, l core.LBN)
	// Resume takes the saved backlog, or nil if that is not known.
	Resume(*Backlog)
	// Backlog returns the current one, without holding the ledger's lock for long.
	Backlog() Backlog
	// Revision changes with the backlog.
	Revision(*ledger.Tx) uint64
}

// notes are the hints beside the index. They are small, so they are saved whole.
//
// They are unsigned varints: Sweep, Compressing, and the two lists. A list is its
// length, and the difference of each number from the next lower one.
type notes struct {
	Backlog
	damaged []core.BlockID
}

// maxDamaged is as many as the block table lists.
const maxDamaged = 1 << 16

func (n *notes) appendTo(b []byte) []byte {
	var compressing uint64
	if n.Compressing {
		compressing = 1
	}
	return appendList(appendList(binary.AppendUvarint(binary.AppendUvarint(b, n.Sweep), compressing), n.Zones), n.damaged)
}

func appendList[T ~uint64](b []byte, list []T) []byte {
	slices.Sort(list)
	b = binary.AppendUvarint(b, uint64(len(list)))
	var previous T
	for _, n := range list {
		b, previous = binary.AppendUvarint(b, uint64(n-previous)), n
	}
	return b
}

func decodeNotes(b []byte) (n notes, err error) {
	d := decoder{rest: b}
	n.Sweep, n.Compressing = d.next(), d.next() != 0
	n.Zones, n.damaged = decodeList[uint64](&d), decodeList[core.BlockID](&d)
	return n, d.err
}

type decoder struct {
	rest []byte
	err  error
}

func (d *decoder) next() uint64 {
	n, size := binary.Uvarint(d.rest)
	if size <= 0 {
		d.err = errDamaged
		return 0
	}
	d.rest = d.rest[size:]
	return n
}

func decodeList[T ~uint64](d *decoder) (list []T) {
	var n T
	for count := d.next(); count > 0 && d.err == nil; count-- {
		n += T(d.next())
		list = append(list, n)
	}
	return list
}
