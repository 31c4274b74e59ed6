package index

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"slices"
)

// Each line ends with a seal: the checksum of the rest, seeded with its number. No line
// crosses a sector, so in a file that was once synced whole, a bad seal means damage. Such a
// file is longer by a mark. Any other, as of an earlier release, is taken as it is.
const (
	sealOffset = lineSize - 4
	markSize   = 1
)

var (
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
	errSeal    = errors.New("it fails its checksum")
)

func sealOf(line []byte, offset int64) uint32 {
	return crc32.Update(uint32(offset/lineSize), castagnoli, line[:sealOffset]) | 1 // zeros never pass
}

// write takes whole buckets, so it needs no read of a bad sector.
func (t *table) write(buckets []byte, offset int64) error {
	for at := 0; at < len(buckets); at += lineSize {
		binary.LittleEndian.PutUint32(buckets[at+sealOffset:], sealOf(buckets[at:], offset+int64(at)))
	}
	_, err := t.file.WriteAt(buckets, offset)
	return err
}

func (t *table) sound(line []byte, offset int64) bool {
	return !t.sealed || binary.LittleEndian.Uint32(line[sealOffset:]) == sealOf(line, offset)
}

// read fills whole lines, and mends their buckets if need be. Nothing else may write those meanwhile.
func (t *table) read(b []byte, offset int64) error {
	_, err := t.file.ReadAt(b, offset)
	for at := 0; at < len(b) && err == nil; at += lineSize {
		if !t.sound(b[at:], offset+int64(at)) {
			err = errSeal
		}
	}
	if err == nil {
		return nil
	}
	bucket := make([]byte, bucketSize)
	for len(b) > 0 {
		if err := t.mend(bucket, offset-offset%bucketSize); err != nil {
			return err
		}
		n := copy(b, bucket[offset%bucketSize:])
		b, offset = b[n:], offset+int64(n)
	}
	return nil
}

// mend reads a bucket, and writes it again without the lines that are damaged.
func (t *table) mend(bucket []byte, offset int64) error {
	_, fault := t.file.ReadAt(bucket, offset)
	if fault != nil {
		clear(bucket)
	}
	for i, line := range slices.Collect(slices.Chunk(bucket, lineSize)) {
		if !t.sound(line, offset+int64(i*lineSize)) {
			if clear(line); fault == nil {
				fault = errSeal
			}
		}
	}
	if fault == nil {
		return nil
	}
	err := t.write(bucket, offset)
	if err == nil && t.mended != nil {
		t.mended(fmt.Errorf("page %d of %s: %w", offset/bucketSize, t.path, fault))
	}
	return err
}

// seal gives a file that lacks the mark its seals. If it cannot, the file serves without.
func (t *table) seal() {
	buckets := make([]byte, bucketSize<<minBits)
	for offset := int64(0); offset < t.size(); offset += int64(len(buckets)) {
		if t.read(buckets, offset) != nil || t.write(buckets, offset) != nil {
			return
		}
	}
	t.mark()
}

// mark follows the writing of every line. It saves the sync if nobody would be told of a false alarm.
func (t *table) mark() {
	t.sealed = (t.mended == nil || t.file.Sync() == nil) && t.file.Truncate(t.size()+markSize) == nil
}
