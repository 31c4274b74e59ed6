// Package codec compresses single blocks.
//
// A packed block is its own length in two bytes, and then a MinLZ block. That
// begins alike for all, so a repair can find them without their locations.
package codec

import (
	"bytes"
	"iter"

	"github.com/minio/minlz"

	"vhost-dedup/dedup/internal/core"
)

const (
	lengthSize = 2
	// maxPacked is the size above which reading two pages costs more than the saving is worth.
	maxPacked = core.BlockSize * 7 / 8
	// Room is what Pack may use of its buffer.
	Room = lengthSize + core.BlockSize + 2
)

// signature is MinLZ's mark, and a decoded length of one block.
var signature = []byte{0x00, 0x80, 0x20}

// Pack compresses a block into the start of dst, which has Room. It returns nil
// if the block is better stored as it is.
func Pack(dst, block []byte) []byte {
	n := lengthSize + len(minlz.TryEncode(dst[lengthSize:Room], block, minlz.LevelBalanced))
	if n == lengthSize || n > maxPacked {
		return nil
	}
	core.LE.PutUint16(dst, uint16(n))
	return dst[:n]
}

// Unpack fills a block from what a location holds, and reports whether that was
// well formed. The result must still be verified.
func Unpack(block, stored []byte) bool {
	if len(stored) == core.BlockSize {
		if &block[0] != &stored[0] {
			copy(block, stored)
		}
		return true
	}
	// The signature also keeps damaged bytes from naming another size or format.
	if len(stored) < lengthSize || !bytes.HasPrefix(stored[lengthSize:], signature) {
		return false
	}
	_, err := minlz.Decode(block[:0:core.BlockSize], stored[lengthSize:])
	return err == nil
}

// Search yields the offset and bytes of all that looks like a packed block.
func Search(data []byte) iter.Seq2[int, []byte] {
	return func(yield func(int, []byte) bool) {
		for off := 0; off+lengthSize < len(data); off++ {
			skip := bytes.Index(data[off+lengthSize:], signature)
			if skip < 0 {
				return
			}
			off += skip
			if n := int(core.LE.Uint16(data[off:])); n <= maxPacked && off+n <= len(data) && !yield(off, data[off:off+n]) {
				return
			}
		}
	}
}
