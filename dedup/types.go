package dedup

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
)

// BlockSize is the unit of deduplication, in bytes.
const BlockSize = 4096

// lbn numbers a block of a volume.
type lbn uint64

// pbn numbers a block of the data device. Zero stands for a hole.
type pbn uint64

// pbnBits limits a pool to 64 TiB of distinct data.
const pbnBits = 34

func (b pbn) offset() int64 { return int64(b) * BlockSize }

// volumeID names a volume in the journal. It is never reused.
type volumeID uint32

// Fingerprint identifies a block's content within one pool. It is keyed with
// the pool's secret, so keep it from guests.
type Fingerprint [16]byte

func (f Fingerprint) prefix() uint64 { return le.Uint64(f[:]) }

var (
	errClosed = errors.New("pool is closed")
	// errUnreadable is not ErrDamaged: the fault may pass, and a repair must not
	// give up what it merely failed to read.
	errUnreadable = errors.New("cannot be read (try again, or rescue the file to a sound disk)")
)

var (
	le         = binary.LittleEndian
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
	zeroBlock  [BlockSize]byte
)

func isZero(block []byte) bool { return bytes.Equal(block, zeroBlock[:len(block)]) }

func checksum(seed uint32, b []byte) uint32 { return crc32.Update(seed, castagnoli, b) }

func ceilDiv[T ~int | ~int64 | ~uint64](n, unit T) T { return (n + unit - 1) / unit }

// bitset is a set of small numbers that grows on demand.
type bitset []byte

func (s bitset) has(i uint64) bool { return i/8 < uint64(len(s)) && s[i/8]&(1<<(i%8)) != 0 }

func (s *bitset) set(i uint64, on bool) {
	if need := int(i/8) + 1; need > len(*s) {
		*s = append(*s, make([]byte, need-len(*s))...)
	}
	(*s)[i/8] &^= 1 << (i % 8)
	if on {
		(*s)[i/8] |= 1 << (i % 8)
	}
}
