package diskimage

import (
	"cmp"
	"compress/flate"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"os"
	"slices"
)

// qcow2Header begins a qcow2 image. In version 2 it ends before Incompatible.
type qcow2Header struct {
	_, Version   uint32
	_            [12]byte
	ClusterBits  uint32
	_            [12]byte
	L1Entries    uint32
	L1Offset     int64
	_            [24]byte
	Incompatible uint64
}

const (
	qcow2NotDeflate = 1 << 3 // these two are incompatible features
	qcow2ExtendedL2 = 1 << 4

	qcow2TableOffset = 1<<56 - 1<<9 // of an L1 entry
	qcow2Compressed  = 1 << 62      // of an L2 entry
)

// checkQCOW2End refuses a qcow2 that ends within one of its tables or compressed
// clusters, which neither "qemu-img check" nor "qemu-img map" shows. QEMU fills
// the gap with zeros: in a table they mean holes, and in a cluster they mostly
// inflate without an error, to other bytes.
//
// QEMU must have opened the image, which puts bounds on its header's numbers.
func checkQCOW2End(ctx context.Context, path string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	length, err := file.Seek(0, io.SeekEnd)
	if err != nil {
		return err
	}
	var header qcow2Header
	if err := binary.Read(io.NewSectionReader(file, 0, length), binary.BigEndian, &header); err != nil {
		return unreadable(err)
	}
	if header.Version < 3 {
		header.Incompatible = 0
	}
	start, end, err := header.lastCompressed(ctx, file)
	switch {
	case errors.Is(err, io.EOF):
		return truncated(path)
	case err != nil || end <= length:
		return err
	case header.Incompatible&qcow2NotDeflate != 0:
		// A lesser loss leaves a zstd block that ends in a zero, which QEMU refuses.
		if end-length >= smallSector {
			return truncated(path)
		}
	default:
		// A sound image can end before the cluster's last sector does.
		inflated := flate.NewReader(io.NewSectionReader(file, start, end-start))
		if _, err := io.CopyN(io.Discard, inflated, 1<<header.ClusterBits); err != nil {
			return truncated(path)
		}
	}
	return nil
}

// lastCompressed returns where the file's last compressed cluster starts, and the
// end of the sector in which it ends. Both are 0 if there is none. The error is
// io.EOF if a table is cut short.
func (h qcow2Header) lastCompressed(ctx context.Context, file io.ReaderAt) (start, end int64, err error) {
	const wordBytes = 8
	entryBytes := wordBytes
	if h.Incompatible&qcow2ExtendedL2 != 0 {
		entryBytes *= 2
	}
	offsetBits := 70 - h.ClusterBits // the bits above them count further sectors
	l1, l2 := make([]byte, int(h.L1Entries)*wordBytes), make([]byte, 1<<h.ClusterBits)
	if _, err := file.ReadAt(l1, h.L1Offset); err != nil {
		return 0, 0, err
	}
	for pointer := range slices.Chunk(l1, wordBytes) {
		place := int64(binary.BigEndian.Uint64(pointer) & qcow2TableOffset)
		if place == 0 {
			continue
		}
		if _, err := file.ReadAt(l2, place); err != nil || ctx.Err() != nil {
			return 0, 0, cmp.Or(ctx.Err(), err)
		}
		for entry := range slices.Chunk(l2, entryBytes) {
			word := binary.BigEndian.Uint64(entry)
			if offset := int64(word & (1<<offsetBits - 1)); word&qcow2Compressed != 0 && offset > start {
				further := int64((word & (qcow2Compressed - 1)) >> offsetBits)
				start, end = offset, (offset/smallSector+1+further)*smallSector
			}
		}
	}
	return start, end, nil
}
