package index

import (
	"encoding/binary"
	"io"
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
	scanBytes  = 64 * bucketSize
)

// Entry is what is known of a block. At and Fingerprint are zero if unknown.
type Entry struct {
	Hash        format.Hash
	Fingerprint [16]byte
	At          format.Location
}

// over returns e, with the fingerprint of an older entry if it has none.
func (e Entry) over(old Entry) Entry {
	if e.Fingerprint == [16]byte{} {
		e.Fingerprint = old.Fingerprint
	}
	return e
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

// file is what a table needs of an os.File.
type file interface {
	io.ReaderAt
	io.WriterAt
	io.Closer
	Truncate(size int64) error
	Sync() error
}

// table is the file: buckets, which the first bits of a hash number.
type table struct {
	path   string
	mended func(fault error) // may be nil
	file   file              // every call on one that could not be opened fails
	bits   int
	sealed bool
}

func (t *table) size() int64 { return bucketSize << t.bits }

// open opens or creates the file, and empties it if its size is impossible.
func (t *table) open() {
	file, _ := os.OpenFile(t.path, os.O_RDWR|os.O_CREATE, 0o600)
	t.file, t.bits = file, minBits
	info, err := file.Stat()
	if err != nil {
		return
	}
	n := bits.Len64(uint64(info.Size()/bucketSize)) - 1
	if n >= minBits && n <= maxBits && info.Size()-bucketSize<<n <= markSize {
		t.bits, t.sealed = n, info.Size() > bucketSize<<n
	} else {
		t.empty()
	}
	if !t.sealed {
		t.seal()
	}
}

// empty takes no space, so it leaves the seals to the next growth or opening.
func (t *table) empty() {
	if t.sealed = false; t.file.Truncate(0) == nil {
		_ = t.file.Truncate(t.size())
	}
}

func (t *table) bucketOf(hash []byte) int64 { return int64(key(hash) >> (64 - t.bits)) }

// slotIn returns the slot of a hash in a line, or else a free one, or nil.
func (t *table) slotIn(line []byte, h format.Hash) []byte {
	for at := 0; at+slotSize <= lineSize; at += slotSize {
		// Slots fill from the front. One that is in the wrong bucket is garbage.
		if slot := line[at : at+slotSize]; format.Hash(slot) == h || key(slot) == 0 || t.bucketOf(slot) != t.bucketOf(h[:]) {
			return slot
		}
	}
	return nil
}

// get reads into line, and returns the entry of a hash or a zero one.
func (t *table) get(h format.Hash, line []byte) Entry {
	for probe := range lines {
		if t.read(line, t.bucketOf(h[:])*bucketSize+int64(lineAt(h[:], probe))) != nil {
			break
		}
		if slot := t.slotIn(line, h); slot != nil {
			if format.Hash(slot) == h {
				return decode(slot)
			}
			break
		}
	}
	return Entry{}
}

// place puts an entry into its bucket, and reports whether that had room.
func (t *table) place(bucket []byte, e Entry) bool {
	for probe := range lines {
		if slot := t.slotIn(bucket[lineAt(e.Hash[:], probe):], e.Hash); slot != nil {
			if format.Hash(slot) == e.Hash {
				e = e.over(decode(slot))
			}
			e.encode(slot)
			return true
		}
	}
	return false
}

// maxGap buckets are cheaper to read and write again than to skip.
const maxGap = 2

// put writes entries that ascend. It returns those from the first whose bucket is full.
func (t *table) put(sorted []Entry) (left []Entry) {
	buf := scanBuffers.Get().(*[scanBytes]byte)
	defer scanBuffers.Put(buf)
	bucket := func(i int) int64 { return t.bucketOf(sorted[i].Hash[:]) }
	for len(sorted) > 0 {
		n, first := 1, bucket(0)
		for n < len(sorted) && bucket(n)-bucket(n-1) <= maxGap+1 && (bucket(n)-first)*bucketSize < scanBytes {
			n++
		}
		run, placed := buf[:(bucket(n-1)-first+1)*bucketSize], 0
		if t.read(run, first*bucketSize) != nil {
			return nil
		}
		for placed < n && t.place(run[(bucket(placed)-first)*bucketSize:], sorted[placed]) {
			placed++
		}
		_ = t.write(run, first*bucketSize)
		if sorted = sorted[placed:]; placed < n {
			break
		}
	}
	return sorted
}

var scanBuffers = sync.Pool{New: func() any { return new([scanBytes]byte) }}

// scan visits the slots in use of scanBytes from an offset, and reports whether more follow. Others
// may be writing them, so it believes every line, and leaves a bucket that it cannot read to read.
func (t *table) scan(offset int64, visit func(slot []byte)) bool {
	buf := scanBuffers.Get().(*[scanBytes]byte)
	defer scanBuffers.Put(buf)
	for end := min(offset+scanBytes, t.size()); offset < end; {
		n, err := t.file.ReadAt(buf[:end-offset], offset)
		for slot := range entries(buf[:n]) {
			visit(slot)
		}
		if offset += int64(n); err != nil {
			offset += bucketSize - offset%bucketSize
		}
	}
	return offset < t.size()
}

// grow splits every bucket in two, in one pass. If there is no room for that,
// the table starts afresh, lest every later put try again.
func (t *table) grow() {
	if t.bits == maxBits {
		t.empty()
		return
	}
	path := t.path + ".new"
	larger := table{path: t.path, mended: t.mended, bits: t.bits + 1}
	var err error
	if larger.file, err = os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_TRUNC, 0o600); err == nil {
		err = t.split(&larger)
	}
	if err != nil {
		larger.file.Close()
		os.Remove(path)
		t.empty()
		return
	}
	larger.mark()
	_ = os.Rename(path, t.path) // or else it serves until it is closed
	t.file.Close()
	*t = larger
}

func (t *table) split(larger *table) error {
	const step = 1 << minBits // buckets
	in, out := make([]byte, step*bucketSize), make([]byte, 2*step*bucketSize)
	for first := int64(0); first < 1<<t.bits; first += step {
		if err := t.read(in, first*bucketSize); err != nil {
			return err
		}
		clear(out)
		for i := range int64(step) {
			for slot := range entries(in[i*bucketSize:][:bucketSize]) {
				if t.bucketOf(slot) == first+i {
					larger.place(out[(larger.bucketOf(slot)-2*first)*bucketSize:], decode(slot))
				}
			}
		}
		if err := larger.write(out, 2*first*bucketSize); err != nil {
			return err
		}
	}
	return nil
}
