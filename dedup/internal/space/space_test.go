package space

import (
	"errors"
	"testing"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/testkit/fakepager"
	"vhost-dedup/internal/testkit/assert"
)

type rig struct {
	*Space
	p    *fakepager.Pager
	host *Host
}

func newRig(t *testing.T, extents int64) rig {
	t.Helper()
	p := fakepager.New(t, 8)
	device := assert.Must(p.Disk.OpenDevice("data", true))
	assert.OK(t, device.Allocate(0, extents*ExtentBytes))
	s := New(p.Pager, nil, extents*ExtentBytes)
	s.Live = true
	return rig{s, p, NewHost(&p.Mu, s, device)}
}

func (r rig) allocate(c *Cursor) (core.PBN, error) {
	b, err := r.Allocate(c, Random)
	if errors.Is(err, ErrGrow) {
		if err = r.host.Grow(); err == nil {
			return r.allocate(c)
		}
	}
	return b, err
}

func (r rig) change(at core.Location, change func(core.Location)) {
	r.p.Change(func() (err error) {
		if err = r.Prepare(at); err == nil {
			change(at)
		}
		return err
	})
}

func TestEveryBlockIsHandedOutOnceAndAgainOnlyAfterItsFreeIsProven(t *testing.T) {
	r := newRig(t, 4)
	var cursors [5]Cursor // more than there are extents
	seen := map[core.PBN]bool{}
	for i := range 3 * ExtentBlocks {
		b := assert.Must(r.allocate(&cursors[i%len(cursors)]))
		assert.True(t, "a new block of the device", r.Contains(b) && !seen[b])
		seen[b] = true
		r.change(core.At(b), r.Occupy)
	}
	c := &cursors[0]
	_, err := r.allocate(c)
	assert.Fails(t, err, core.ErrNoSpace)

	r.change(core.At(FirstBlock+7), func(at core.Location) { r.Vacate(at, false) })
	r.SealDeferred(100)
	r.FreeDeferred(99, 1)
	_, err = r.allocate(c)
	assert.Fails(t, err, ErrHeld)
	r.FreeDeferred(100, 1)
	assert.Equal(t, "block", assert.Must(r.allocate(c)), FirstBlock+7)
}

func TestWritersKeepApartAndFinishEachOthersExtents(t *testing.T) {
	r := newRig(t, 16)
	var a, b, c Cursor
	for i := range core.PBN(10) {
		first, second := assert.Must(r.allocate(&a)), assert.Must(r.allocate(&b))
		assert.Equal(t, "blocks", [...]core.PBN{first, second}, [...]core.PBN{FirstBlock + i, FirstBlock + ExtentBlocks + i})
	}
	r.Retire(&a)
	assert.Equal(t, "block", assert.Must(r.allocate(&c)), FirstBlock+10)
}

func TestPlaceOfAPackIsNotReusedWhileItIsCommitted(t *testing.T) {
	r := newRig(t, 4)
	var c Cursor
	b := assert.Must(r.allocate(&c))
	r.Retire(&c)
	r.Pin(b)
	first, second := core.PackedAt(b.Offset(), 100), core.PackedAt(b.Offset()+100, 100)
	vacate := func(at core.Location) { r.Vacate(at, false) }
	r.change(first, r.Occupy)
	r.change(first, vacate)
	r.SealDeferred(1)
	r.FreeDeferred(1, 10)
	assert.True(t, "it goes to nobody else", assert.Must(r.allocate(&c)) != b)

	r.change(second, r.Occupy)
	r.change(first, r.Occupy)
	r.Unpin(b)
	r.change(second, vacate)
	assert.Equal(t, "blocks in use", r.Used(), 1)
	r.change(first, vacate)
	assert.True(t, "it is free, and deferred", r.Used() == 0 && r.HasDeferred())
}
