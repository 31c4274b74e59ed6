package dedup

import (
	"bytes"
	"math/rand/v2"
	"testing"

	"vhost-dedup/internal/testkit/assert"
)

func TestDifferencesAgreeWithTheContent(t *testing.T) {
	const blocks = 1500 // a few leaves
	r, random := newRig(t, Options{}), rand.New(rand.NewPCG(1, 2))
	v := assert.Must(r.CreateVolume("disk", blocks*BlockSize-512))
	scribble := func() {
		for range 40 {
			if at, n := random.Int64N(blocks-30), 1+random.IntN(20); random.IntN(3) == 0 {
				discard(t, v, at, int64(n))
			} else {
				write(t, v, at, distinct(random.IntN(2), n))
			}
		}
	}
	content := func(v *Volume) []byte {
		data := make([]byte, 2*blocks*BlockSize)
		if v != nil {
			assert.Must(v.ReadAt(data[:v.Info().Size], 0))
		}
		return data
	}
	scribble()
	snapshot := assert.Must(r.Snapshot("disk", "old"))
	scribble()
	assert.OK(t, v.Resize(2*blocks*BlockSize))
	write(t, v, blocks+7, distinct(0, 3))
	for _, from := range []*Volume{nil, snapshot} {
		now, old := content(v), content(from)
		changed := make([]bool, 2*blocks)
		for at := int64(0); at < int64(len(now)); {
			length := min(1+random.Int64N(700*BlockSize), int64(len(now))-at)
			changes, end, err := v.Differences(t.Context(), from, Range{Offset: at, Length: length}, 1+random.IntN(8))
			assert.OK(t, err)
			assert.True(t, "it goes on, within the range", end > at && end <= at+length)
			for _, c := range changes {
				for off := c.Offset; off < c.Offset+c.Length; off += BlockSize {
					changed[off/BlockSize] = true
				}
			}
			at = end
		}
		for l, got := range changed {
			cutShort := from != nil && l == blocks-1
			if want := cutShort || !bytes.Equal(now[l*BlockSize:][:BlockSize], old[l*BlockSize:][:BlockSize]); got != want {
				t.Fatalf("block %d is changed: %t, want %t", l, got, want)
			}
		}
	}
	_, _, err := v.Differences(t.Context(), nil, Range{Offset: 1, Length: 2 * blocks * BlockSize}, 1)
	assert.Fails(t, err, ErrInvalid)
}
