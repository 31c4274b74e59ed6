// Package blocktrace records the block requests of a real guest, and replays
// them from a front end on the host, which costs far less than a guest.
package blocktrace

import (
	"encoding/gob"
	"errors"
	"fmt"
	"os"
	"time"

	"vhost-dedup/internal/testkit/frontend"
)

// blockSize is the unit of the guests' filesystem, and of their page cache.
const blockSize = frontend.PageSize

// A Trace is what one guest asked of its disk, in the order in which it asked.
type Trace []Request

// A Request is a read, a write or a flush.
type Request struct {
	Type   frontend.Type
	Offset int64
	Length int
	// Data is what a write's blocks held when the recording ended.
	Data []byte
	// Think is the time since the guest's last request or completion. It is zero
	// within a batch.
	Think time.Duration
	// DoneBefore is the index of the first request that the guest made after this
	// one had completed. That request may depend on this one, and no earlier one can.
	DoneBefore int
}

// blocks returns the range of blocks that r touches.
func (r Request) blocks() (first, end int64) {
	return r.Offset / blockSize, (r.Offset + int64(r.Length) + blockSize - 1) / blockSize
}

// A Summary counts the requests of one type.
type Summary struct {
	Requests int
	Bytes    int64
}

// Summary counts t's requests of one type.
func (t Trace) Summary(of frontend.Type) (s Summary) {
	for _, r := range t {
		if r.Type == of {
			s.Requests++
			s.Bytes += int64(r.Length)
		}
	}
	return s
}

func (t Trace) thinkTime() (total time.Duration) {
	for _, r := range t {
		total += r.Think
	}
	return total
}

func (t Trace) save(path string) error {
	file, err := os.Create(path)
	if err != nil {
		return err
	}
	return errors.Join(gob.NewEncoder(file).Encode(t), file.Close())
}

func load(path string) (t Trace, err error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	if err := gob.NewDecoder(file).Decode(&t); err != nil {
		return nil, fmt.Errorf("blocktrace: read %s: %w; remove it to record again", path, err)
	}
	return t, nil
}
