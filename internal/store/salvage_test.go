package store

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"

	"vhost-dedup/internal/store/engine"
	"vhost-dedup/internal/store/format"
	"vhost-dedup/internal/testkit/assert"
)

// A wreck is a version whose data is in one pack, and whose pages are in another.
// It has data under the first and the third page of level zero, and too much for a
// push to send again.
type wreck struct {
	*bucket
	image       image
	version     Version
	data, pages *format.Table
}

const thirdPage = 2 * format.Fanout

func newWreck(t *testing.T) wreck {
	w := wreck{bucket: newBucket(t)}
	s := w.host(t)
	first := pushWhole(t, s, "first", newImage(100).with(0, 100, 1))
	w.image = newImage(thirdPage+16).with(0, 48, 1).with(100, 16, 1).with(116, 16, 1).with(thirdPage, 16, 49)
	w.version = pushWhole(t, s, "disk", w.image)
	w.data, w.pages = assert.Must(s.packReader.table(t.Context(), first.tree.Pack)), assert.Must(s.packReader.table(t.Context(), w.version.tree.Pack))
	return w
}

func (w wreck) object(t *format.Table) []byte { return w.objects[t.Name.String()] }

// salvage returns what a read names as lost, and verifies all else.
func (w wreck) salvage(t *testing.T, r *Reader) []Extent {
	t.Helper()
	got, want := bytes.Repeat([]byte{1}, int(w.image.blocks)*BlockSize), make([]byte, BlockSize)
	err := r.Read(t.Context(), 0, got)
	loss, ok := errors.AsType[*LossError](err)
	if !ok || !errors.Is(err, ErrDamaged) {
		t.Fatalf("the read gave %v", err)
	}
	for block := range w.image.blocks {
		lost := slices.ContainsFunc(loss.Lost, func(e Extent) bool { return e.First <= block && block < e.First+e.Count })
		if w.image.data[block].fill(want); !lost && !bytes.Equal(got[block*BlockSize:][:BlockSize], want) {
			t.Fatalf("block %d is wrong, and not among %v", block, loss.Lost)
		}
	}
	return loss.Lost
}

func TestReadLosesNoMoreThanTheDamageCosts(t *testing.T) {
	all := []Extent{{First: 0, Count: 48}, {First: 100, Count: 32}, {First: thirdPage, Count: 16}}
	for name, c := range map[string]struct {
		harm func(w wreck)
		lost []Extent
	}{
		"frame":               {func(w wreck) { w.object(w.data)[w.data.Frames[1].Offset+99]++ }, []Extent{{First: 16, Count: 16}}},
		"hashes":              {func(w wreck) { w.object(w.data)[w.data.Size-1]++ }, nil},
		"directory length":    {func(w wreck) { copy(w.object(w.data), "XXXX") }, nil},
		"directory":           {func(w wreck) { w.object(w.data)[20]++ }, all},
		"missing pack":        {func(w wreck) { delete(w.objects, w.data.Name.String()) }, all},
		"cut pack":            {func(w wreck) { w.objects[w.data.Name.String()] = w.object(w.data)[:w.data.Frames[2].End()-1] }, []Extent{{First: 32, Count: 16}, all[2]}},
		"page of level one":   {func(w wreck) { w.object(w.pages)[w.pages.Frames[2].Offset]++ }, []Extent{{Count: thirdPage + 16}}},
		"page of level zero":  {func(w wreck) { w.object(w.pages)[w.pages.Frames[0].Offset]++ }, []Extent{{Count: format.Fanout}}},
		"length before pages": {func(w wreck) { w.object(w.pages)[0]++; w.object(w.data)[w.data.Frames[3].Offset]++ }, all[2:]},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWreck(t)
			c.harm(w)
			assert.Equal(t, "lost", fmt.Sprint(w.salvage(t, w.host(t).NewReader(w.version, pool{}))), fmt.Sprint(c.lost))
		})
	}
}

func TestNextDataStopsAtADamagedPage(t *testing.T) {
	w := newWreck(t)
	w.object(w.pages)[w.pages.Frames[1].Offset]++
	r := w.host(t).NewReader(w.version, nil)
	assert.Equal(t, "the first run", assert.Must(r.NextData(t.Context(), 10)), Extent{First: 10, Count: 38})
	assert.Equal(t, "behind the last hole", assert.Must(r.NextData(t.Context(), 132)).First, thirdPage)
	_, err := r.NextData(t.Context(), thirdPage)
	loss, _ := errors.AsType[*LossError](err)
	assert.True(t, "the page's blocks are named", loss != nil && slices.Equal(loss.Lost, []Extent{{First: thirdPage, Count: 16}}))
}

// Whichever request of a salvage fails, that is not taken for more damage.
func TestFailedRequestIsNoLoss(t *testing.T) {
	w := newWreck(t)
	w.object(w.data)[w.data.Size-1]++
	w.object(w.data)[w.data.Frames[1].Offset]++
	for failing := 1; ; failing++ {
		countdown := -1
		s := openLink(t, link{bucket: w.bucket, network: func(_ context.Context, r request) error {
			if r.is("put", damagedPrefix) { // the read does without it
				return r.apply()
			}
			if countdown--; countdown == 0 {
				return engine.ErrCredentials
			}
			return r.apply()
		}}, Options{})
		countdown = failing
		err := s.NewReader(w.version, pool{}).Read(t.Context(), 0, make([]byte, 48*BlockSize))
		if countdown > 0 {
			assert.Fails(t, err, ErrDamaged)
			return
		}
		assert.True(t, fmt.Sprint("request ", failing, " fails the read: ", err), errors.Is(err, ErrCredentials) && !errors.Is(err, ErrDamaged))
	}
}

func TestStoreThatCannotBeWrittenReleasesOnlyPinsThatItLacks(t *testing.T) {
	b, held := newBucket(t), NewID()
	v := pushWhole(t, b.host(t), "disk", newImage(1).with(0, 1, 1))
	assert.OK(t, b.host(t).Pin(t.Context(), held, v, "holder"))
	s := openLink(t, link{bucket: b, network: func(_ context.Context, r request) error {
		if r.verb != "get" && r.verb != "list" {
			return engine.ErrCredentials
		}
		return r.apply()
	}}, Options{})
	assert.OK(t, s.Unpin(t.Context(), NewID()))
	assert.Fails(t, s.Unpin(t.Context(), held), ErrWriteRefused)
}
