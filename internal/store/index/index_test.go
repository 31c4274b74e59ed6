package index

import (
	"crypto/sha256"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"vhost-dedup/internal/store/format"
	"vhost-dedup/internal/testkit/assert"
)

// testMemory lets a few dozen changes gather in each stripe.
const testMemory = 64 << 10

func entry(n int) Entry {
	sum := sha256.Sum256([]byte{byte(n), byte(n >> 8)})
	return Entry{format.Hash(sum[:]), [16]byte(sum[16:]), format.Location{Pack: format.PackID{1}, Ordinal: format.Ordinal(n)}}
}

func TestIndexGrowsOverGarbageAndKeepsFingerprints(t *testing.T) {
	const count = 5000
	path, garbage := filepath.Join(t.TempDir(), "index"), make([]byte, bucketSize<<minBits)
	_, _ = rand.NewChaCha8([32]byte{}).Read(garbage)
	assert.OK(t, os.WriteFile(path, garbage, 0o600))
	x := Open(path, testMemory, nil)
	for n := range count {
		x.Put(entry(n))
	}
	x.Put(Entry{Hash: entry(1).Hash, At: entry(1).At})
	x.Close()

	x = Open(path, testMemory, nil)
	defer x.Close()
	for n := range count {
		assert.Equal(t, "entry", x.Get(entry(n).Hash), entry(n))
	}
	assert.Equal(t, "unknown entry", x.Get(entry(count).Hash), Entry{})
	assert.Equal(t, "found", len(x.Search(t.Context(), map[[16]byte]bool{entry(1).Fingerprint: true, entry(4999).Fingerprint: true})), 2)
}

func TestIndexWithoutAFileKnowsNothing(t *testing.T) {
	x := Open(filepath.Join(t.TempDir(), "absent", "index"), testMemory, nil)
	defer x.Close()
	x.Put(entry(1))
	x.Flush()
	assert.Equal(t, "entry", x.Get(entry(1).Hash), Entry{})
}

func TestIndexAgreesWithAMap(t *testing.T) {
	path, random := filepath.Join(t.TempDir(), "index"), rand.New(rand.NewPCG(1, 2))
	x, model := Open(path, testMemory, nil), map[format.Hash]Entry{}
	for range 60_000 {
		switch e, kind := entry(random.IntN(8000)), random.IntN(10_000); {
		case kind == 0:
			x.Close()
			x = Open(path, testMemory, nil)
		case kind < 3000:
			if e.At.Ordinal = format.Ordinal(kind); kind%2 == 0 {
				e.Fingerprint = [16]byte{}
			}
			x.Put(e)
			model[e.Hash] = e.over(model[e.Hash])
		default:
			assert.Equal(t, "entry", x.Get(e.Hash), model[e.Hash])
		}
	}
	x.Close()
}

func TestLastEntryReachesTheFileAfterTheOthers(t *testing.T) {
	path := filepath.Join(t.TempDir(), "index")
	x := Open(path, testMemory, nil)
	defer x.Close()
	const count = 3000
	x.Put(entry(1))
	x.PutLast(entry(0))
	for n := 2; n < count; n++ {
		// These fill the stripe of the last entry, and not that of the one before.
		if e, last := entry(n), entry(0); stripeOf(e.Hash[:]) == stripeOf(last.Hash[:]) {
			x.Put(e)
		}
	}
	inFile := func(n int) bool {
		x.mu.RLock()
		defer x.mu.RUnlock()
		return x.table.get(entry(n).Hash, make([]byte, lineSize)) == entry(n)
	}
	assert.True(t, "the last is not there alone", !inFile(0) || inFile(1))
	x.Flush()
	assert.True(t, "both are there", inFile(0) && inFile(1))
}

// badSector fails the reads of a page until all of it is written.
type badSector struct {
	file
	offset int64 // negative once it is mended
}

func (f *badSector) ReadAt(p []byte, off int64) (int, error) {
	if f.offset < 0 || off >= f.offset+bucketSize || off+int64(len(p)) <= f.offset {
		return f.file.ReadAt(p, off)
	}
	n, _ := f.file.ReadAt(p[:max(f.offset-off, 0)], off)
	return n, syscall.EIO
}

func (f *badSector) WriteAt(p []byte, off int64) (int, error) {
	if off <= f.offset && f.offset+bucketSize <= off+int64(len(p)) {
		f.offset = -1
	}
	return f.file.WriteAt(p, off)
}

func TestBadPageIsMendedAndCostsOnlyItsOwnEntries(t *testing.T) {
	const count, page = 2000, 3 * bucketSize
	for name, harm := range map[string]func(*table){
		"zeroed":     func(t *table) { assert.Must(t.file.WriteAt(make([]byte, bucketSize), page)) },
		"changed":    func(t *table) { assert.Must(t.file.WriteAt([]byte("other"), page+20)) },
		"unreadable": func(t *table) { t.file = &badSector{t.file, page} },
	} {
		t.Run(name, func(t *testing.T) {
			faults := 0
			x := Open(filepath.Join(t.TempDir(), "index"), testMemory, func(error) { faults++ })
			defer x.Close()
			elsewhere := map[[16]byte]bool{}
			for n := range count {
				x.Put(entry(n))
			}
			x.Flush()
			for n := range count {
				e := entry(n)
				elsewhere[e.Fingerprint] = x.table.bucketOf(e.Hash[:]) != page/bucketSize
			}
			maps.DeleteFunc(elsewhere, func(_ [16]byte, other bool) bool { return !other })
			harm(&x.table)
			assert.Equal(t, "found by a search", len(x.Search(t.Context(), elsewhere)), len(elsewhere))
			for n := range count {
				if e, got := entry(n), x.Get(entry(n).Hash); got != e {
					assert.True(t, "only those of the page are lost", got == Entry{} && !elsewhere[e.Fingerprint])
					x.Put(e)
				}
			}
			x.Flush()
			for n := range count {
				assert.Equal(t, "entry", x.Get(entry(n).Hash), entry(n))
			}
			assert.Equal(t, "faults", faults, 1)
		})
	}
}

func TestFileOfAnEarlierReleaseKeepsItsEntries(t *testing.T) {
	path, content, e := filepath.Join(t.TempDir(), "index"), make([]byte, bucketSize<<minBits), entry(1)
	former := table{bits: minBits}
	former.place(content[former.bucketOf(e.Hash[:])*bucketSize:], e)
	assert.OK(t, os.WriteFile(path, content, 0o600))
	for range 2 {
		x := Open(path, testMemory, func(fault error) { t.Error(fault) })
		assert.True(t, "it is sealed, and has the entry", x.table.sealed && x.Get(e.Hash) == e)
		x.Close()
	}
}
