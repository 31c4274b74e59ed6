package dedup

import "fmt"

type recordKind uint8

// The numbers are part of the format.
const (
	recordStore  recordKind = 1 // map lbn to a newly written block
	recordShare  recordKind = 2 // map lbn to a block in use
	recordUnmap  recordKind = 3 // make holes of count blocks from lbn
	recordFlags  recordKind = 4 // set a block's flags
	recordCreate recordKind = 5 // add a volume, empty or sharing a source's map
	recordUpdate recordKind = 6 // set a volume's size and flags
	recordDrop   recordKind = 7 // remove a volume whose map is empty
	recordOpen   recordKind = 8 // random bytes that set this run's frames apart
)

// A record is 24 bytes and, for some kinds, a tail:
//
//	0 kind   1 name length   2 flags   4 volume   8 a   16 b   24 tail
//
//	kind    a      b       tail
//	store   lbn    pbn     fingerprint
//	share   lbn    pbn
//	unmap   lbn    count
//	flags          pbn     fingerprint
//	create  size   source  serial (8 bytes), name, zeros up to a multiple of 8
//	update  size
//	drop
//	open                   16 random bytes
const (
	recordHeadSize = 24
	maxRecordSize  = recordHeadSize + 8 + maxNameLength
)

// record is one change to the metadata. Its kind says which fields count.
type record struct {
	kind        recordKind
	volume      volumeID
	lbn         lbn
	count       lbn
	block       pbn
	fingerprint Fingerprint
	blockFlags  blockFlags
	volumeFlags volumeFlags
	size        int64
	source      volumeID
	serial      uint64
	name        string
}

func (k recordKind) hasFingerprint() bool {
	return k == recordStore || k == recordFlags || k == recordOpen
}

// claimsData reports whether r is true only if its block reached the device.
func (r *record) claimsData() bool {
	return r.kind == recordStore || r.kind == recordFlags && r.blockFlags&blockDamaged == 0
}

func (r *record) appendTo(buf []byte) []byte {
	a, b, flags := uint64(r.lbn), uint64(r.block), uint16(r.blockFlags)
	switch r.kind {
	case recordUnmap:
		b = uint64(r.count)
	case recordCreate, recordUpdate:
		a, b, flags = uint64(r.size), uint64(r.source), uint16(r.volumeFlags)
	}
	buf = le.AppendUint16(append(buf, byte(r.kind), byte(len(r.name))), flags)
	buf = le.AppendUint64(le.AppendUint64(le.AppendUint32(buf, uint32(r.volume)), a), b)
	switch {
	case r.kind.hasFingerprint():
		buf = append(buf, r.fingerprint[:]...)
	case r.kind == recordCreate:
		buf = append(le.AppendUint64(buf, r.serial), r.name...)
		buf = append(buf, zeroBlock[:-len(r.name)&7]...)
	}
	return buf
}

// decode sets r from the start of buf and returns the rest.
func (r *record) decode(buf []byte) ([]byte, error) {
	if len(buf) < recordHeadSize {
		return nil, errShortRecord
	}
	*r = record{kind: recordKind(buf[0]), volume: volumeID(le.Uint32(buf[4:]))}
	nameLength, flags := int(buf[1]), le.Uint16(buf[2:])
	a, b, tail := le.Uint64(buf[8:]), le.Uint64(buf[16:]), buf[recordHeadSize:]
	switch r.kind {
	case recordStore, recordShare, recordFlags, recordOpen, recordDrop:
		r.lbn, r.block, r.blockFlags = lbn(a), pbn(b), blockFlags(flags)
	case recordUnmap:
		r.lbn, r.count = lbn(a), lbn(b)
	case recordCreate, recordUpdate:
		r.size, r.source, r.volumeFlags = int64(a), volumeID(b), volumeFlags(flags)
	default:
		return nil, fmt.Errorf("journal is %w: unknown record kind %d", ErrDamaged, r.kind)
	}
	if r.lbn >= mapEnd || r.count > mapEnd-r.lbn || r.block >= 1<<pbnBits {
		return nil, fmt.Errorf("journal is %w: a block number is out of range", ErrDamaged)
	}
	switch {
	case r.kind.hasFingerprint():
		if len(tail) < len(r.fingerprint) {
			return nil, errShortRecord
		}
		return tail[copy(r.fingerprint[:], tail):], nil
	case r.kind == recordCreate:
		size := 8 + ceilDiv(nameLength, 8)*8
		if len(tail) < size {
			return nil, errShortRecord
		}
		r.serial, r.name = le.Uint64(tail), string(tail[8:8+nameLength])
		return tail[size:], nil
	}
	return tail, nil
}

var errShortRecord = fmt.Errorf("journal is %w: a record is cut short", ErrDamaged)
