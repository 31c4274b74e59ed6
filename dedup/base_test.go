package dedup

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"strings"
	"testing"

	"vhost-dedup/internal/testkit/assert"
)

func TestPushFindsWhatChangedAcrossRestartsAndCopies(t *testing.T) {
	r := newRig(t, Options{})
	v := r.create("a")
	write(t, v, 500, distinct(0, 20))
	expectChanges(t, push(t, v, "one"), 500, 20)
	expectChanges(t, push(t, v, strings.Repeat("x", MaxRefLength)))

	write(t, v, 501, distinct(100, 1))
	write(t, v, 502, distinct(101, 1))
	write(t, v, 502, distinct(2, 1)) // as it was
	discard(t, v, 508, 4)
	assert.OK(t, v.Rename("b"))
	r.powerCut()
	v = r.volume("b")
	clone := assert.Must(r.Clone("b", "clone"))
	expectChanges(t, push(t, v, "two"), 501, 1, 508, -4)
	expectChanges(t, push(t, clone, "clone"), 501, 1, 508, -4)
	assert.Equal(t, "volumes and bases", r.entries(), 4)

	assert.OK(t, errors.Join(v.Resize(515*BlockSize), v.Resize(1<<31)))
	write(t, v, 1<<18, distinct(200, 1))
	expectChanges(t, push(t, v, "three"), 515, -5, 1<<18, 1)
	assert.OK(t, assert.Must(v.Rollback(clone)).Abandon())
	assert.Equal(t, "base", v.Info().Base, "clone")
	assert.OK(t, v.DropBase())
	expectChanges(t, push(t, v, "four"), 500, 8, 512, 8)

	assert.Equal(t, "logical blocks", r.Stats().LogicalBlocks, 32)
	assert.OK(t, errors.Join(r.DeleteVolume("b"), r.DeleteVolume("clone")))
	assert.Equal(t, "left", [2]int64{int64(r.entries()), r.Stats().PhysicalBlocks}, [2]int64{})
}

func TestOnlyFrozenVolumesAreComparedOrKept(t *testing.T) {
	r := newRig(t, Options{})
	v, visit := r.create("a"), func(Change) error { return nil }
	visible, staged := assert.Must(r.Snapshot("a", "b")), assert.Must(r.StageSnapshot("a"))
	for _, err := range []error{
		v.Changes(t.Context(), visible, visit), visible.Changes(t.Context(), v, visit),
		v.SetBase(visible, "ref"), v.SetBase(staged, ""), v.SetBase(staged, "\xff"), v.SetBase(staged, strings.Repeat("x", MaxRefLength+1)),
	} {
		assert.Fails(t, err, ErrInvalid)
	}
}

func TestExclusiveBytesCountTheBaseThatWouldGo(t *testing.T) {
	r := newRig(t, Options{})
	v := r.create("a")
	write(t, v, 0, distinct(0, 10))
	write(t, v, 5000, distinct(10, 10))
	push(t, v, "one")
	write(t, v, 0, distinct(100, 3))
	assert.Equal(t, "exclusive", assert.Must(v.ExclusiveBytes(t.Context(), nil)), 23*BlockSize)
	assert.Equal(t, "held by the base", assert.Must(v.BaseBytes(t.Context(), nil)), 3*BlockSize)
	assert.Must(r.Clone("a", "b"))
	write(t, v, 5000, distinct(200, 1))
	assert.Equal(t, "exclusive beside a clone", assert.Must(v.ExclusiveBytes(t.Context(), nil)), BlockSize)
	assert.OK(t, errors.Join(r.DeleteVolume("b"), v.DropBase()))
	assert.Equal(t, "physical blocks", r.Stats().PhysicalBlocks, 20)
}

func TestBlocksAreReadWithAndByTheirFingerprints(t *testing.T) {
	r := newRig(t, Options{})
	v, data := assert.Must(r.CreateVolume("a", 2*BlockSize+512)), distinct(0, 2)
	write(t, v, 1, data[:BlockSize+512])
	clear(data[BlockSize+512:])
	got, fps := distinct(9, 3), make([]Fingerprint, 3)
	assert.OK(t, v.ReadBlocks(t.Context(), got, 0, fps))
	assert.True(t, "content", bytes.Equal(got, slices.Concat(make([]byte, BlockSize), data)))
	assert.Equal(t, "fingerprints", [3]Fingerprint(fps), [3]Fingerprint{{}, r.Fingerprint(data[:BlockSize]), r.Fingerprint(data[BlockSize:])})
	assert.Fails(t, v.ReadBlocks(t.Context(), got, BlockSize, nil), ErrInvalid)
	got, scattered := distinct(9, 2), make([]Fingerprint, 2)
	assert.OK(t, v.GatherBlocks(t.Context(), got, []Range{blockRange(2, 1), blockRange(1, 1)}, scattered))
	assert.True(t, "gathered content", bytes.Equal(got, slices.Concat(data[BlockSize:], data[:BlockSize])))
	assert.Equal(t, "its fingerprints", [2]Fingerprint(scattered), [2]Fingerprint{fps[2], fps[1]})
	assert.Fails(t, v.GatherBlocks(t.Context(), got, []Range{blockRange(0, 1), blockRange(0, 2)}, nil), ErrInvalid)

	block := make([]byte, BlockSize)
	assert.True(t, "found", r.ReadStored(fps[1], block) && bytes.Equal(block, data[:BlockSize]))
	assert.True(t, "unknown content is not found", !r.ReadStored(Fingerprint{1}, block))
	r.disk.Rot("data", r.blockOf(v, 1).Offset())
	assert.True(t, "damaged content is not found", !r.ReadStored(fps[1], block))
}

func TestScrubRepairsWithWhatItFetchesIfThatVerifies(t *testing.T) {
	r := newRig(t, Options{})
	v := r.create("a")
	write(t, v, 0, distinct(0, 2))
	r.disk.Rot("data", r.blockOf(v, 0).Offset())
	r.disk.Rot("data", r.blockOf(v, 1).Offset())
	report := assert.Must(r.Scrub(t.Context(), ScrubOptions{Fetch: func(_ context.Context, _ Fingerprint, block []byte) bool {
		return copy(block, distinct(0, 1)) > 0
	}}))
	assert.True(t, "one is repaired", len(report.Repaired) == 1 && slices.Equal(report.Damaged, []DamagedRange{{Volume: "a", Offset: BlockSize, Length: BlockSize}}))
	expect(t, v, 0, distinct(0, 1))
}
