package index

import (
	"encoding/binary"
	"errors"
	"math/bits"
	"slices"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/internal/base/offheap"
)

// An image of a shard is unsigned varints: the count of its entries, the bits of its highest
// block, its share, what was added in its youngest age, and the difference of each entry
// from the one before. An entry there has only that many bits for its block, and says how
// many ages old it is. It comes to about 6 bytes.
const imageHeaderFields = 4

var errImage = errors.New("an image of the index is malformed")

// Shards is how many images make up the index.
func (x *Index) Shards() int { return len(x.shards) }

// Capacity is the number of entries that the index holds without forgetting any, or borrowing.
func (x *Index) Capacity() int64 { return int64(len(x.shards)) * int64(x.maxSlots) * minLoad / 100 }

// AppendImage appends that of shard n, with every change that is published. The caller
// must not hold the ledger's lock.
func (x *Index) AppendImage(dst []byte, n int) ([]byte, error) {
	slots, err := offheap.Make[entry](x.loanSlots)
	if err != nil {
		return nil, err
	}
	defer offheap.Free(slots)
	s := &x.shards[n]
	s.mu.Lock()
	x.apply(s)
	t := s.table
	t.slots = slots[:copy(slots, s.slots)]
	s.mu.Unlock()

	var highest core.BlockID
	for _, e := range t.slots {
		highest = max(highest, e.block())
	}
	blockBits := bits.Len64(uint64(highest))
	dst = slices.Grow(dst, 6*t.count)
	for _, field := range [imageHeaderFields]int{t.count, blockBits, int(t.share), t.added} {
		dst = binary.AppendUvarint(dst, uint64(field))
	}
	var previous uint64
	for _, e := range t.slots {
		if e == 0 {
			continue
		}
		word := (e.tag()<<blockBits|uint64(e.block()))<<ageBits | sampled
		if !e.isSampled() {
			word = word&^ageMask | uint64(t.ageOf(e))
		}
		dst, previous = binary.AppendUvarint(dst, word-previous), word
	}
	return dst, nil
}

// Restore adds the image of shard n of an index that had at least as many shards. It keeps
// what the budget allows. The caller must not hold the ledger's lock.
func (x *Index) Restore(image []byte, n int) error {
	var header [imageHeaderFields]uint64
	for i := range header {
		var size int
		if header[i], size = binary.Uvarint(image); size <= 0 {
			return errImage
		}
		image = image[size:]
	}
	count, blockBits := header[0], header[1]
	if count > uint64(len(image)) || blockBits > core.NumberBits || header[2] > maxShare || header[3] > 1<<core.NumberBits {
		return errImage
	}
	if count == 0 {
		return nil
	}
	entries, err := offheap.Make[entry](int(count))
	if err != nil {
		return err
	}
	defer offheap.Free(entries)
	if err := unpack(entries, image, blockBits); err != nil {
		return err
	}
	s := x.shardOf(uint64(n))
	s.mu.Lock()
	defer s.mu.Unlock()
	s.share, s.added = min(s.share, uint32(header[2])), int(header[3])
	return x.merge(s, entries)
}

func unpack(entries []entry, image []byte, blockBits uint64) error {
	var word uint64
	var previous entry
	for i := range entries {
		difference, size := binary.Uvarint(image)
		word += difference
		e := entry(word>>ageBits>>blockBits<<tagShift | word&(1<<(blockBits+ageBits)-1))
		if size <= 0 || e.block() == 0 || e&^ageMask <= previous {
			return errImage
		}
		entries[i], previous, image = e, e&^ageMask, image[size:]
	}
	return nil
}

// merge takes entries in ascending order, which say how many ages old they are. One by one
// they would all crowd the start of a table that is still small.
func (x *Index) merge(s *shard, saved []entry) error {
	all, err := offheap.Make[entry](s.count + len(saved))
	if err != nil {
		return err
	}
	defer offheap.Free(all)
	t, present := s.table, s.slots
	t.slots = all[:0]
	for _, e := range saved {
		for ; len(present) > 0 && present[0]&^ageMask <= e&^ageMask; present = present[1:] {
			if present[0] != 0 && present[0]&^ageMask != e&^ageMask {
				t.slots = append(t.slots, present[0])
			}
		}
		if !e.isSampled() {
			e = e&^ageMask | t.ageOf(e) // that is its own inverse
		}
		t.slots = append(t.slots, e)
	}
	for _, e := range present {
		if e != 0 {
			t.slots = append(t.slots, e)
		}
	}
	t.count = len(t.slots)
	for before := t.count; t.count > 0; t.shrink(s.limit) {
		// The overflow slots may run out, as in add.
		for _, slots := range [...]int{slotsFor(t.count), slotsFor(t.count) + slotsPerPage} {
			if slots = min(slots, s.limit); (t.count-1)*100 < slots*maxLoad && x.lay(s, t.slots, slots) {
				s.count, s.share = t.count, t.share
				x.forgotten.Add(int64(before - t.count))
				return nil
			}
		}
	}
	return errImage
}
