package diskimage

import (
	"bytes"

	"vhost-dedup/internal/cli/diskimage/disklayout"
)

const (
	bootSignature  = "\x55\xaa"
	maxBootRecords = 4096 // 2 MiB
)

// A layoutSample keeps what checkLayout reads of a disk that goes by only once: both
// ends, and the boot records between. All else reads as zeros.
type layoutSample struct {
	head, tail []byte
	tailStart  int64
	records    map[int64][]byte
}

// keepBootRecords takes whole sectors.
func (o *layoutSample) keepBootRecords(offset int64, data []byte) {
	for at := 0; at < len(data) && len(o.records) < maxBootRecords; at += smallSector {
		if sector := data[at:][:smallSector]; bytes.HasSuffix(sector, []byte(bootSignature)) && disklayout.IsBootRecord(sector) {
			o.records[offset+int64(at)] = bytes.Clone(sector)
		}
	}
}

func (o *layoutSample) ReadAt(p []byte, offset int64) (int, error) {
	overlay := func(start int64, kept []byte) {
		if from := max(start, offset); from < start+int64(len(kept)) && from < offset+int64(len(p)) {
			copy(p[from-offset:], kept[from-start:])
		}
	}
	clear(p)
	overlay(0, o.head)
	overlay(offset, o.records[offset])
	overlay(o.tailStart, o.tail)
	return len(p), nil
}
