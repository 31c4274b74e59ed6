package diskimage

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"path/filepath"
	"slices"
	"testing"

	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/testkit/assert"
)

// withLoggedWrite returns the VHDX as a power cut leaves it: the page at offset
// has been written to the log, and not yet to its place.
func withLoggedWrite(image []byte, offset int) []byte {
	const page, sequence, logID = 4096, 1, "an open log's ID"
	le := binary.LittleEndian
	seal := func(part []byte) {
		clear(part[4:8])
		le.PutUint32(part[4:], crc32.Checksum(part, crc32.MakeTable(crc32.Castagnoli)))
	}
	image = slices.Clone(image)
	for _, header := range []int{64 << 10, 128 << 10} {
		copy(image[header+48:], logID)
		seal(image[header:][:page])
	}
	entry, written := image[le.Uint64(image[64<<10+72:]):][:2*page], image[offset:][:page]
	clear(entry)
	copy(entry, "loge")
	le.PutUint32(entry[8:], uint32(len(entry)))
	le.PutUint64(entry[16:], sequence)
	le.PutUint32(entry[24:], 1) // descriptors
	copy(entry[32:], logID)
	le.PutUint64(entry[48:], uint64(len(image)))
	le.PutUint64(entry[56:], uint64(len(image)))
	// The descriptor holds the page's ends, where the data sector has its own marks.
	copy(entry[64:], slices.Concat([]byte("desc"), written[page-4:], written[:8]))
	le.PutUint64(entry[80:], uint64(offset))
	le.PutUint64(entry[88:], sequence)
	copy(entry[page:], "data")
	copy(entry[page+8:], written[8:page-4])
	le.PutUint32(entry[2*page-4:], sequence)
	seal(entry)
	clear(written)
	return image
}

func TestLogOfAVHDXIsReplayedInACopy(t *testing.T) {
	t.Parallel()
	const blockTable = 2 << 20 // where QEMU puts it; without it the disk is all zeros
	disk := smallDisk()
	image := withLoggedWrite(convert(t, save(t, "raw", disk), "-O vhdx -o block_size=1M"), blockTable)
	path := save(t, "x.vhdx", image)
	var count int
	assert.Must(Probe(t.Context(), path, copies(&count)))
	for _, source := range []string{path, piped(t, image)} {
		expectContent(t, source, copies(&count), disk)
	}
	assert.Equal(t, "copies", count, 2)
	expectWarnings(t, open(t, path, Options{}), "log was replayed")
	assert.True(t, "the original is as it was", bytes.Equal(load(t, path), image))
	expectRefusal(t, save(t, "x.vhdx", image[:len(image)-1<<20]), Options{}, fault.Damaged, "truncated")

	overlay := filepath.Join(t.TempDir(), "overlay")
	qemuImg(t, "create", "-f", "qcow2", "-u", "-F", "vhdx", "-b", path, overlay, "1M")
	expectRefusal(t, overlay, Options{FollowBacking: true}, fault.Invalid, "qemu-img check -r all")
}
