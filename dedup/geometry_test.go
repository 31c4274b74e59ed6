package dedup

import (
	"errors"
	"testing"

	"vhost-dedup/internal/testkit/assert"
)

func TestGeometryLastsAndIsCopied(t *testing.T) {
	r := newRig(t, Options{})
	v := r.create("v")
	geometry := func(name string) [2]int64 {
		info := r.volume(name).Info()
		return [2]int64{info.SectorSize, info.DiscardGranularity}
	}
	assert.Equal(t, "defaults", geometry("v"), [2]int64{512, 4096})
	assert.OK(t, errors.Join(v.SetSectorSize(4096), v.SetDiscardGranularity(32<<10)))
	assert.Must(r.Snapshot("v", "snapshot"))
	r.powerCut()
	assert.Equal(t, "the volume's", geometry("v"), [2]int64{4096, 32 << 10})
	assert.Equal(t, "the snapshot's", geometry("snapshot"), [2]int64{4096, 32 << 10})
}

func TestBadGeometryChangesNothing(t *testing.T) {
	r := newRig(t, Options{})
	odd, large := assert.Must(r.CreateVolume("odd", BlockSize+512)), r.create("large")
	assert.OK(t, large.SetSectorSize(4096))
	before := [...]VolumeInfo{odd.Info(), large.Info()}
	for _, err := range []error{
		odd.SetSectorSize(4096), large.SetSectorSize(1024), large.Resize(1<<20 + 512), large.Resize(1<<31 + 512),
		odd.SetDiscardGranularity(512), odd.SetDiscardGranularity(12 << 10), odd.SetDiscardGranularity(2 << 20),
	} {
		assert.Fails(t, err, ErrInvalid)
	}
	assert.Equal(t, "volumes", [...]VolumeInfo{odd.Info(), large.Info()}, before)
}
