// Package core is the vocabulary that the parts of a pool share.
package core

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
)

// BlockSize is the unit of deduplication, in bytes.
const BlockSize = 4096

// LBN numbers a block of a volume.
type LBN uint64

// Span is the blocks of a volume from Lo up to Hi.
type Span struct{ Lo, Hi LBN }

// Empty reports whether the span has no blocks.
func (r Span) Empty() bool { return r.Lo >= r.Hi }

// BlockID names a stored block, wherever it lies. Zero stands for a hole.
type BlockID uint64

// PBN numbers a block of the data device. Zero stands for none.
type PBN uint64

// NumberBits limits both BlockID and PBN, and so a pool to 64 TiB of distinct data.
const NumberBits = 34

// Offset is where the block begins on the device.
func (b PBN) Offset() int64 { return int64(b) * BlockSize }

// Location says where a stored block's bytes lie: an offset on the device in
// its low 46 bits. The bits above are for a length and a codec, and are zero
// for a block that is stored as it is.
type Location uint64

// Nowhere is the location of a block whose bytes a repair could not find.
const Nowhere Location = 1 << 63

// At returns the location of a block stored as it is.
func At(b PBN) Location { return Location(b.Offset()) }

// PBN returns the device's block at this location, or zero if there is none.
func (l Location) PBN() PBN {
	if l%BlockSize != 0 || l/BlockSize >= 1<<NumberBits {
		return 0
	}
	return PBN(l / BlockSize)
}

// Decode returns the location that a word on disk gives a block. Format 1 had
// no such word: zero means that the block's ID is also its PBN.
func Decode(word uint64, id BlockID) Location {
	if word == 0 {
		return At(PBN(id))
	}
	return Location(word)
}

// VolumeID names a volume in the journal. It is never reused.
type VolumeID uint32

// Fingerprint identifies a block's content within one pool.
type Fingerprint = [16]byte

// Prefix returns a fingerprint's first 64 bits.
func Prefix(fp Fingerprint) uint64 { return LE.Uint64(fp[:]) }

// LE is the byte order of everything on disk.
var LE = binary.LittleEndian

// Zeros is a block that nothing may write to.
var Zeros [BlockSize]byte

// IsZero reports whether b, which is at most a block, is all zeros.
func IsZero(b []byte) bool { return bytes.Equal(b, Zeros[:len(b)]) }

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Checksum is CRC-32C.
func Checksum(seed uint32, b []byte) uint32 { return crc32.Update(seed, castagnoli, b) }

// CeilDiv divides and rounds up.
func CeilDiv[T ~int | ~int64 | ~uint64](n, unit T) T { return (n + unit - 1) / unit }
