package hostcache

import (
	"bytes"
	"math/rand/v2"
	"testing"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/internal/testkit/assert"
)

const capacity = 1024

func newCache(t *testing.T) *Cache {
	t.Helper()
	c := assert.Must(New(capacity))
	t.Cleanup(c.Free)
	c.Resize(capacity)
	return c
}

func page(b core.PBN) []byte {
	return bytes.Repeat(core.LE.AppendUint64(nil, uint64(b)), core.BlockSize/8)
}

// read plays a guest that no other can help, and returns its hits.
func read(t *testing.T, c *Cache, first, n core.PBN) (hits core.PBN) {
	t.Helper()
	got := make([]byte, core.BlockSize)
	for b := first; b < first+n; b++ {
		if c.Read(core.At(b), 0, got, Plain) != Miss {
			assert.True(t, "the page is right", bytes.Equal(got, page(b)))
			hits++
			continue
		}
		c.Insert(KeyOf(b, 0), page(b), true)
		c.Hand(core.At(b), 0, Plain)
	}
	return hits
}

func TestScanLeavesWhatGuestsKeepDropping(t *testing.T) {
	c := newCache(t)
	read(t, c, 1, 800)
	assert.Equal(t, "hits", read(t, c, 1, 800), 800)
	for range 3 {
		read(t, c, 10_000, 20*capacity)
	}
	assert.Equal(t, "hits after the scans", read(t, c, 1, 800), 800)
}

func TestNewWorkingSetTakesOver(t *testing.T) {
	c := newCache(t)
	for _, first := range []core.PBN{1, 10_000} {
		for range 8 {
			read(t, c, first, 800)
		}
		assert.True(t, "nearly all hits", read(t, c, first, 800) > 750)
	}
}

func TestWhatAGuestHoldsGoesFirst(t *testing.T) {
	c := newCache(t)
	read(t, c, 1, 900)
	read(t, c, 1, 900)
	read(t, c, 10_000, capacity)
	for b := core.PBN(501); b <= 900; b++ {
		c.Lent(core.At(b), 0)
	}
	for b := core.PBN(20_000); b < 20_400; b++ {
		c.Insert(KeyOf(b, 0), page(b), false)
	}
	assert.Equal(t, "hits on what no guest holds", read(t, c, 1, 500), 500)
	assert.Equal(t, "hits on read-ahead", read(t, c, 20_000, 400), 400)
}

func TestPackedBlockAcrossTwoPages(t *testing.T) {
	c, at := newCache(t), core.PackedAt(core.PBN(7).Offset()+4000, 200)
	got := make([]byte, core.BlockSize)
	c.Insert(KeyOf(7, 0), page(7), false)
	assert.Equal(t, "with one page", c.Read(at, 0, got, Plain), Miss)
	c.Insert(KeyOf(8, 0), page(8), false)
	assert.Equal(t, "for another owner, first, again", [...]Hit{c.Read(at, 1, got, Plain), c.Read(at, 0, got, Plain), c.Read(at, 0, got, Plain)}, [...]Hit{Miss, HitAhead, HitAgain})
	assert.True(t, "the bytes are right", bytes.Equal(got[:200], at.In(append(page(7), page(8)...), 7)))
	c.Drop(at, 0)
	_, used := c.Size()
	assert.Equal(t, "pages", used, 0)
}

func TestAnyOrderOfCallsStaysWithinTheCapacity(t *testing.T) {
	c, random := newCache(t), rand.New(rand.NewPCG(1, 2))
	for range 5000 {
		switch b := core.PBN(1 + random.IntN(3*capacity)); random.IntN(100) {
		case 0:
			c.Resize(random.IntN(2*capacity) - 100)
		case 1, 2, 3:
			c.Drop(core.At(b), 0)
		case 4, 5, 6, 7:
			c.Lent(core.At(b), 0)
		case 8, 9, 10, 11, 12, 13:
			c.Insert(KeyOf(b, 0), page(b), false)
		default:
			read(t, c, b, 3)
		}
		limit, used := c.Size()
		assert.True(t, "within the capacity", used <= limit && limit <= capacity && c.firstPage(c.shards[0].end) <= limit)
	}
}

func TestShardsHoldARunOrAStrideEvenly(t *testing.T) {
	const pages = 4 * minShardPages
	for _, stride := range []core.PBN{1, 2, 64} {
		c, got := assert.Must(New(pages)), make([]byte, core.BlockSize)
		assert.Equal(t, "shards", len(c.shards), 4)
		c.Resize(pages)
		for b := range core.PBN(pages * 9 / 10) {
			c.Insert(KeyOf(b*stride, 0), page(b), false)
		}
		for b := range core.PBN(pages * 9 / 10) {
			assert.True(t, "the page is there", c.Peek(core.At(b*stride), 0, got) && bytes.Equal(got, page(b)))
		}
		c.Resize(pages / 2)
		capacity, used := c.Size()
		assert.Equal(t, "capacity and pages", [2]int{capacity, used}, [2]int{pages / 2, pages / 2})
		c.Free()
	}
}

func TestCacheGrowsOnlySoFarForWhatIsScannedOnce(t *testing.T) {
	const most, pages = capacity / 8, capacity / 2
	c, got := newCache(t), make([]byte, core.BlockSize)
	c.shards[0].maxScanned = most
	read(t, c, 10_000, 100)
	scan := func() (hits int) {
		for b := range core.PBN(pages) {
			if c.Read(core.At(b+1), 0, got, Scan) != Miss {
				hits++
				continue
			}
			c.Insert(KeyOf(b+1, 0), page(b+1), true)
			c.Hand(core.At(b+1), 0, Scan)
		}
		return hits
	}
	scan()
	_, used := c.Size()
	assert.Equal(t, "pages after one scan", used, 100+most+1)
	assert.Equal(t, "hits on what was there before", read(t, c, 10_000, 100), 100)
	scan()
	assert.True(t, "what is scanned twice is kept", scan() > pages*9/10)
}

func TestBucketsGrowWithThePages(t *testing.T) {
	c := assert.Must(New(1 << 24))
	defer c.Free()
	c.Resize(1 << 24)
	read(t, c, 1, 5000)
	assert.Equal(t, "hits", read(t, c, 1, 5000), 5000)
	buckets := 0
	for i := range c.shards {
		buckets += c.shards[i].active
	}
	assert.Equal(t, "buckets", buckets, 5000)
}
