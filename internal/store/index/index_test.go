package index

import (
	"crypto/sha256"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"

	"vhost-dedup/internal/store/format"
	"vhost-dedup/internal/testkit/assert"
)

func entry(n int) Entry {
	sum := sha256.Sum256([]byte{byte(n), byte(n >> 8)})
	return Entry{format.Hash(sum[:]), [16]byte(sum[16:]), format.Location{Pack: format.PackID{1}, Ordinal: format.Ordinal(n)}}
}

func TestIndexGrowsOverGarbageAndKeepsFingerprints(t *testing.T) {
	const count = 5000
	path, garbage := filepath.Join(t.TempDir(), "index"), make([]byte, bucketSize<<minBits)
	_, _ = rand.NewChaCha8([32]byte{}).Read(garbage)
	assert.OK(t, os.WriteFile(path, garbage, 0o600))
	x := Open(path)
	for n := range count {
		x.Put(entry(n))
	}
	x.Put(Entry{Hash: entry(1).Hash, At: entry(1).At})
	x.Close()

	x = Open(path)
	defer x.Close()
	for n := range count {
		assert.Equal(t, "entry", x.Get(entry(n).Hash), entry(n))
	}
	assert.Equal(t, "unknown entry", x.Get(entry(count).Hash), Entry{})
	assert.Equal(t, "found", len(x.Search(t.Context(), map[[16]byte]bool{entry(1).Fingerprint: true, entry(4999).Fingerprint: true})), 2)
}

func TestIndexWithoutAFileKnowsNothing(t *testing.T) {
	x := Open(filepath.Join(t.TempDir(), "absent", "index"))
	defer x.Close()
	x.Put(entry(1))
	assert.Equal(t, "entry", x.Get(entry(1).Hash), Entry{})
}
