// Package index remembers, in one local file, where in the store a block lies
// and which fingerprint the pool has for it.
//
// It is advice. The file is never synced and has no checksums, and its errors
// only lose entries: callers verify whatever they act on. It is a hash table
// that is read and written in place, so its memory does not grow with the store.
package index

import (
	"context"
	"encoding/binary"
	"iter"
	"math/bits"
	"os"
	"sync"

	"vhost-dedup/internal/store/format"
)

const (
	bucketSize = 4096
	lineSize   = 256 // what one lookup reads, unless the line is full
	lines      = bucketSize / lineSize
	slotSize   = 48
	minBits    = 4
	maxBits    = 28
	stripes    = 1 << minBits
	scanBytes  = 64 * bucketSize
	keptLines  = 256 // of each stripe: 1 MiB in all
)

// Entry is what is known of a block. At and Fingerprint are zero if unknown.
type Entry struct {
	Hash        format.Hash
	Fingerprint [16]byte
	At          format.Location
}

func decode(slot []byte) Entry {
	at := format.Location{Pack: format.PackID(slot[32:]), Ordinal: format.Ordinal(binary.LittleEndian.Uint16(slot[44:]))}
	return Entry{format.Hash(slot), [16]byte(slot[16:]), at}
}

func (e Entry) encode(slot []byte) {
	copy(slot, e.Hash[:])
	copy(slot[16:], e.Fingerprint[:])
	copy(slot[32:], e.At.Pack[:])
	binary.LittleEndian.PutUint16(slot[44:], uint16(e.At.Ordinal))
}

func key(hash []byte) uint64 { return binary.BigEndian.Uint64(hash) }

// lineAt returns where in its bucket a hash is looked for, at each attempt.
func lineAt(hash []byte, probe int) int { return (int(hash[8]) + probe) % lines * lineSize }

// entries yields the slots in use of some whole lines.
func entries(buf []byte) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		for ; len(buf) >= lineSize; buf = buf[lineSize:] {
			for at := 0; at+slotSize <= lineSize; at += slotSize {
				if slot := buf[at : at+slotSize]; key(slot) != 0 && !yield(slot) {
					return
				}
			}
		}
	}
}

// insert copies a slot to the first free one of a bucket that has room.
func insert(bucket, slot []byte) {
	for probe := range lines {
		line := bucket[lineAt(slot, probe):]
		for at := 0; at+slotSize <= lineSize; at += slotSize {
			if key(line[at:]) == 0 {
				copy(line[at:], slot)
				return
			}
		}
	}
}

// Index is safe for concurrent use.
type Index struct {
	path string

	mu      sync.RWMutex // held for writing while the file is replaced
	file    *os.File     // nil if it could not be opened: every call on it fails
	bits    int          // a hash's first bits number its bucket
	stripes [stripes]stripe
}

// A stripe guards some buckets. It keeps the lines last read, since most Puts
// follow a Get of the same hash.
type stripe struct {
	sync.Mutex
	ends  [keptLines]int64 // of each line in the file, or zero
	lines [keptLines][lineSize]byte
}

// line returns the line at an offset, or nil. Who changes it must write it too.
func (s *stripe) line(file *os.File, offset int64) []byte {
	i := (offset/(stripes*bucketSize)*lines + offset/lineSize%lines) % keptLines
	if s.ends[i] != offset+lineSize {
		s.ends[i] = 0
		if _, err := file.ReadAt(s.lines[i][:], offset); err != nil {
			return nil
		}
		s.ends[i] = offset + lineSize
	}
	return s.lines[i][:]
}

// Open opens or creates the file, and empties it if its size is impossible.
func Open(path string) *Index {
	x := &Index{path: path, bits: minBits}
	x.file, _ = os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600)
	if info, err := x.file.Stat(); err == nil {
		if n := bits.Len64(uint64(info.Size()/bucketSize)) - 1; n >= minBits && n <= maxBits && info.Size() == bucketSize<<n {
			x.bits = n
		} else if x.file.Truncate(0) == nil {
			_ = x.file.Truncate(bucketSize << minBits)
		}
	}
	return x
}

// Close closes the file.
func (x *Index) Close() {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.file.Close()
}

// visit calls use with the slot of a hash, or else a free one, and writes the
// slot back if use says so. It returns the table's bits if the bucket is full.
func (x *Index) visit(h format.Hash, use func(slot []byte, found bool) (write bool)) (fullAt int) {
	x.mu.RLock()
	defer x.mu.RUnlock()
	number := key(h[:]) >> (64 - x.bits)
	stripe := &x.stripes[number%stripes]
	stripe.Lock()
	defer stripe.Unlock()
	for probe := range lines {
		offset := int64(number)*bucketSize + int64(lineAt(h[:], probe))
		line := stripe.line(x.file, offset)
		if line == nil {
			return 0
		}
		for at := 0; at+slotSize <= lineSize; at += slotSize {
			slot := line[at : at+slotSize]
			// Slots fill from the front. One that is in the wrong bucket is garbage.
			k := key(slot)
			if found := format.Hash(slot) == h; found || k == 0 || k>>(64-x.bits) != number {
				if use(slot, found) {
					_, _ = x.file.WriteAt(slot, offset+int64(at))
				}
				return 0
			}
		}
	}
	return x.bits
}

// Get returns the entry of a hash, or a zero one.
func (x *Index) Get(h format.Hash) (e Entry) {
	x.visit(h, func(slot []byte, found bool) bool {
		if found {
			e = decode(slot)
		}
		return false
	})
	return e
}

// Put stores an entry. One without a fingerprint keeps the one that was known.
func (x *Index) Put(e Entry) {
	update := func(slot []byte, found bool) bool {
		old := decode(slot)
		if found && e.Fingerprint == [16]byte{} {
			e.Fingerprint = old.Fingerprint
		}
		e.encode(slot)
		return e != old
	}
	if fullAt := x.visit(e.Hash, update); fullAt != 0 {
		x.grow(fullAt)
		x.visit(e.Hash, update)
	}
}

// grow splits every bucket in two, in one pass. If there is no room for that,
// the index starts afresh, lest every later Put try again.
func (x *Index) grow(from int) {
	x.mu.Lock()
	defer x.mu.Unlock()
	if x.bits != from || from == maxBits {
		return
	}
	for i := range x.stripes {
		clear(x.stripes[i].ends[:])
	}
	larger, err := os.OpenFile(x.path+".new", os.O_RDWR|os.O_CREATE|os.O_TRUNC, 0o600)
	if err == nil {
		err = x.split(larger)
	}
	if err != nil {
		larger.Close()
		os.Remove(x.path + ".new")
		_ = x.file.Truncate(0)
		_ = x.file.Truncate(bucketSize << from)
		return
	}
	_ = os.Rename(larger.Name(), x.path) // or else it serves until it is closed
	x.file.Close()
	x.file, x.bits = larger, from+1
}

func (x *Index) split(larger *os.File) error {
	var in [bucketSize]byte
	var halves [2][bucketSize]byte
	for number := range int64(1) << x.bits {
		if _, err := x.file.ReadAt(in[:], number*bucketSize); err != nil {
			return err
		}
		clear(halves[:])
		for slot := range entries(in[:]) {
			if to := int64(key(slot) >> (63 - x.bits)); to/2 == number {
				insert(halves[to%2][:], slot)
			}
		}
		// A write for each bucket keeps the kernel's pages small, and so cheap to change.
		for i := range halves {
			if _, err := larger.WriteAt(halves[i][:], (2*number+int64(i))*bucketSize); err != nil {
				return err
			}
		}
	}
	return nil
}

// Search reads the whole file for the entries of some fingerprints.
func (x *Index) Search(ctx context.Context, fingerprints map[[16]byte]bool) (found []Entry) {
	buf := make([]byte, scanBytes)
	// Growth only moves entries further on, so the search misses none.
	for offset := int64(0); ctx.Err() == nil; offset += scanBytes {
		x.mu.RLock()
		n, _ := x.file.ReadAt(buf, offset)
		x.mu.RUnlock()
		for slot := range entries(buf[:n]) {
			if fingerprints[[16]byte(slot[16:])] {
				found = append(found, decode(slot))
			}
		}
		if n < scanBytes {
			break
		}
	}
	return found
}
