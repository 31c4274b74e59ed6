package virtio

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"os"
	"slices"
)

// A queue's record has the layout of the vhost-user specification, so any
// later release can take over from this one:
//
//	header: features u64, version u16, entries u16, last batch head u16, used index u16
//	entry:  in flight u8, padding [5]u8, next in batch u16, counter u64
const (
	recordVersion   = 8
	recordEntries   = 10
	recordLastBatch = 12
	recordUsedIndex = 14
	recordHeader    = 16

	entryInFlight = 0
	entryNext     = 6
	entryCounter  = 8
	entrySize     = 16

	recordAlignment = 64
)

// Inflight is shared memory that outlives the device's process, and records
// which chains were popped and not published. A successor replays exactly
// those, so each request completes once whatever order they finished in.
//
// Some QEMUs announce a queue size of 128 and then run rings of 1,024. So an
// ample area follows the records that were asked for with a spare one for each
// queue, which fits any ring. It is sparse: only the entries in use cost memory.
type Inflight struct {
	mapping           *mapping
	queues, queueSize uint16
}

// InflightSize returns the bytes needed to track that many queues of that size.
func InflightSize(queues, queueSize uint16) uint64 {
	record := recordHeader + entrySize*uint64(queueSize)
	return uint64(queues) * ((record + recordAlignment - 1) &^ (recordAlignment - 1))
}

// AmpleInflightSize returns the bytes needed to track that many queues of any
// size, if the front end announces queueSize.
func AmpleInflightSize(queues, queueSize uint16) uint64 {
	return InflightSize(queues, queueSize) + InflightSize(queues, MaxQueueSize)
}

// MapInflight maps an area of InflightSize bytes that is either zeroed or left
// by a predecessor. It does not keep the file.
func MapInflight(f *os.File, offset uint64, queues, queueSize uint16) (*Inflight, error) {
	return mapInflight(f, offset, InflightSize(queues, queueSize), queues, queueSize)
}

// MapAmpleInflight is MapInflight for an area of AmpleInflightSize bytes.
func MapAmpleInflight(f *os.File, offset uint64, queues, queueSize uint16) (*Inflight, error) {
	return mapInflight(f, offset, AmpleInflightSize(queues, queueSize), queues, queueSize)
}

func mapInflight(f *os.File, offset, size uint64, queues, queueSize uint16) (*Inflight, error) {
	m, err := mapFile(f, offset, size, forRecords)
	if err != nil {
		return nil, fmt.Errorf("map the inflight area: %w", err)
	}
	return &Inflight{m, queues, queueSize}, nil
}

// Close unmaps the area, which no queue may be using.
func (a *Inflight) Close() { a.mapping.release() }

func (a *Inflight) record(index int, ringSize uint16) (inflightRecord, error) {
	records, entries := a.mapping.data, a.queueSize
	if ringSize > entries {
		records, entries = records[InflightSize(a.queues, a.queueSize):], MaxQueueSize
	}
	if index >= int(a.queues) || len(records) == 0 {
		return nil, fmt.Errorf("a ring of %d is beyond the inflight area's %d rings of %d; reset the VM to get a new area",
			ringSize, a.queues, a.queueSize)
	}
	return records[InflightSize(uint16(index), entries):][:recordHeader+entrySize*int(entries)], nil
}

// An inflightRecord is one queue's part of the area. The process may die
// between any two stores, so their order matters; it has one writer at a time,
// so barriers do not. The front end can write it too: trust nothing read back.
type inflightRecord []byte

func (r inflightRecord) get(off int) uint16    { return binary.LittleEndian.Uint16(r[off:]) }
func (r inflightRecord) set(off int, v uint16) { binary.LittleEndian.PutUint16(r[off:], v) }

func entryAt(head uint16) int { return recordHeader + entrySize*int(head) }

func (r inflightRecord) isFresh() bool { return r.get(recordVersion) == 0 }

func (r inflightRecord) seed(usedIndex uint16) {
	r.set(recordEntries, uint16((len(r)-recordHeader)/entrySize))
	r.set(recordUsedIndex, usedIndex)
	r.set(recordVersion, 1)
}

// begin marks a chain as popped.
func (r inflightRecord) begin(head uint16, counter uint64) {
	binary.LittleEndian.PutUint64(r[entryAt(head)+entryCounter:], counter)
	r[entryAt(head)+entryInFlight] = 1
}

// cancel undoes begin.
func (r inflightRecord) cancel(head uint16) { r[entryAt(head)+entryInFlight] = 0 }

// link adds a chain to the batch that is about to be published.
func (r inflightRecord) link(head uint16) {
	r.set(entryAt(head)+entryNext, r.get(recordLastBatch))
	r.set(recordLastBatch, head)
}

// finish unmarks a published batch. Until the used index is stored, a
// successor sees it lag behind the ring's and unmarks the batch itself.
func (r inflightRecord) finish(batch []uint16, usedIndex uint16) {
	for _, head := range batch {
		r[entryAt(head)+entryInFlight] = 0
	}
	r.set(recordUsedIndex, usedIndex)
}

// recover completes an interrupted finish, and returns the chains still marked,
// oldest first, with the highest counter among them.
func (r inflightRecord) recover(usedIndex, ringSize uint16) (heads []uint16, newest uint64) {
	head := r.get(recordLastBatch)
	for n := min(usedIndex-r.get(recordUsedIndex), ringSize); n > 0 && head < ringSize; n-- {
		r[entryAt(head)+entryInFlight] = 0
		head = r.get(entryAt(head) + entryNext)
	}
	r.set(recordUsedIndex, usedIndex)

	counters := make([]uint64, ringSize)
	for head := range ringSize {
		if r[entryAt(head)+entryInFlight] != 0 {
			heads = append(heads, head)
			counters[head] = binary.LittleEndian.Uint64(r[entryAt(head)+entryCounter:])
		}
	}
	slices.SortFunc(heads, func(a, b uint16) int { return cmp.Compare(counters[a], counters[b]) })
	return heads, slices.Max(counters)
}
