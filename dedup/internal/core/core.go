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

// Offset is where the block begins in its volume.
func (l LBN) Offset() int64 { return int64(l) * BlockSize }

// BlockOf returns the block in which a byte lies.
func BlockOf(off int64) LBN { return LBN(off / BlockSize) }

// BlockAfter returns the first block that begins at or after a byte.
func BlockAfter(off int64) LBN { return LBN(CeilDiv(off, BlockSize)) }

// Range is some bytes of a volume.
type Range struct{ Offset, Length int64 }

// Span is the blocks of a volume from Lo up to Hi.
type Span struct{ Lo, Hi LBN }

// Empty reports whether the span has no blocks.
func (r Span) Empty() bool { return r.Lo >= r.Hi }

// Covers reports whether the span has all blocks of another.
func (r Span) Covers(o Span) bool { return r.Lo <= o.Lo && o.Hi <= r.Hi }

// Bytes returns those of the span, in a volume of some size.
func (r Span) Bytes(size int64) Range {
	return Range{r.Lo.Offset(), min(r.Hi.Offset(), size) - r.Lo.Offset()}
}

// BlockID names a stored block, wherever it lies. Zero stands for a hole.
type BlockID uint64

// PBN numbers a block of the data device. Zero stands for none.
type PBN uint64

// NumberBits limits both BlockID and PBN, and so a pool to 64 TiB of distinct data.
const NumberBits = 34

// Offset is where the block begins on the device.
func (b PBN) Offset() int64 { return int64(b) * BlockSize }

// LogPage numbers a page of the intent log, from one. Zero stands for none.
type LogPage uint32

// VolumeID names a volume in the journal. It is never reused.
type VolumeID uint32

// Fingerprint identifies a block's content within one pool.
type Fingerprint [16]byte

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
