package compression

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"io"
	"math"
)

// maxIndexBytes is enough for half a million blocks.
const maxIndexBytes = 4 << 20

// declaredByXZ adds up the index with which an xz file ends:
//
//	index   0x00, count, count × (packed size, size), padding, CRC-32
//	footer  CRC-32, length of the index ÷ 4 - 1, flags, "YZ"
//
// Damage is left for the reader to report.
func declaredByXZ(_ []byte, whole *io.SectionReader) int64 {
	const footerBytes, crcBytes = 12, 4
	if whole == nil {
		return 0
	}
	footer, end := make([]byte, footerBytes), whole.Size()-footerBytes
	if n, _ := whole.ReadAt(footer, end); n < footerBytes || !bytes.HasSuffix(footer, []byte("YZ")) {
		return 0
	}
	length := (int64(binary.LittleEndian.Uint32(footer[crcBytes:])) + 1) * 4
	if length <= crcBytes || length > maxIndexBytes {
		return 0
	}
	index := make([]byte, length)
	body, crc := index[:length-crcBytes], index[length-crcBytes:]
	if _, err := whole.ReadAt(index, end-length); err != nil || crc32.ChecksumIEEE(body) != binary.LittleEndian.Uint32(crc) {
		return 0
	}
	records := bytes.NewReader(body[1:])
	var total uint64
	for count, _ := binary.ReadUvarint(records); count > 0; count-- {
		_, _ = binary.ReadUvarint(records)
		size, err := binary.ReadUvarint(records)
		if err != nil {
			return 0
		}
		total += min(size, math.MaxInt64-total)
	}
	return int64(total)
}
