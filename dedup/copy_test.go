package dedup

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"vhost-dedup/dedup/internal/ledger"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/journal"
	"vhost-dedup/dedup/internal/maps"
	"vhost-dedup/dedup/internal/space"
	"vhost-dedup/internal/testkit/assert"
)

func TestRollbackKeepsTheVolumeAndFreesWhatItHeld(t *testing.T) {
	r := newRig(t, Options{})
	v := r.create("v")
	write(t, v, 0, distinct(0, 20))
	snapshot := assert.Must(r.Snapshot("v", "monday"))
	write(t, v, 10, distinct(100, 20))
	assert.OK(t, errors.Join(v.SetPrivate(true), v.SetLimits(Limits{100, 1 << 20}), v.SetDiscardGranularity(32<<10), v.Resize(2<<30)))
	want := v.Info()
	want.Size, want.MappedBlocks = 1<<30, 20

	assert.Must(v.Rollback(snapshot))
	r.powerCut() // before anything is freed
	v = r.volume("v")
	assert.Equal(t, "the volume", v.Info(), want)
	assert.Equal(t, "stored blocks", r.Stats().PhysicalBlocks, 20)
	expect(t, v, 0, append(distinct(0, 20), make([]byte, 10*BlockSize)...))
	write(t, v, 0, distinct(200, 1))
	expect(t, r.volume("monday"), 0, distinct(0, 20))
	audit(t, r.Pool)
}

func TestRollbackRefusesWhatCannotWork(t *testing.T) {
	r := newRig(t, Options{})
	v, large, gone := r.create("v"), r.create("large"), r.create("gone")
	write(t, v, 0, distinct(0, 1))
	assert.OK(t, errors.Join(large.SetSectorSize(BlockSize), r.DeleteVolume("gone")))
	for want, pair := range map[error][2]*Volume{
		ErrReadOnly: {assert.Must(r.Snapshot("v", "s")), v}, ErrInvalid: {v, large}, ErrNotFound: {v, gone},
	} {
		_, err := pair[0].Rollback(pair[1])
		assert.Fails(t, err, want)
	}
	expect(t, v, 0, distinct(0, 1))
}

func TestNameOriginAndLimitsSurviveReplayAndACheckpoint(t *testing.T) {
	r := newRig(t, Options{})
	began := time.Now().Truncate(time.Second)
	base := r.create("base")
	assert.OK(t, errors.Join(base.SetImported(strings.Repeat("a", 63)+"é.img"), base.SetLimits(Limits{IOPS: 5})))
	clone := assert.Must(r.Clone("base", "clone"))
	assert.Fails(t, base.Rename("clone"), ErrExists)
	assert.Fails(t, base.Rename("../a"), ErrInvalid)
	assert.Fails(t, base.SetLimits(Limits{IOPS: -1}), ErrInvalid)
	assert.OK(t, base.Rename("renamed"))

	infos, origins := [2]VolumeInfo{clone.Info(), base.Info()}, [2]Origin{clone.Origin(), base.Origin()}
	assert.Equal(t, "the clone's origin", origins[0], Origin{Created: origins[0].Created, Source: "base", SourceSerial: infos[1].Serial})
	assert.Equal(t, "the import's origin", origins[1], Origin{Created: origins[1].Created, Imported: true, Source: strings.Repeat("a", 63)})
	assert.Equal(t, "limits", [2]Limits{infos[0].Limits, infos[1].Limits}, [2]Limits{{}, {IOPS: 5}})
	assert.True(t, "the time is kept", !origins[0].Created.Before(began))
	for _, restart := range []func(){r.powerCut, func() { r.close(); r.open() }} {
		restart()
		assert.Equal(t, "volumes", [2]VolumeInfo(r.Volumes()), infos)
		assert.Equal(t, "origins", [2]Origin{r.volume("clone").Origin(), r.volume("renamed").Origin()}, origins)
	}
}

func TestCopiesAreMadeAllOrNone(t *testing.T) {
	r := newRig(t, Options{})
	r.create("v")
	first := Copy{Source: "v", Name: "first"}
	for second, want := range map[Copy]error{
		{Source: "absent", Name: "second"}: ErrNotFound, {Source: "v", Name: "v"}: ErrExists, first: ErrInvalid,
	} {
		_, err := r.Copy(first, second)
		assert.Fails(t, err, want)
	}
	_, err := r.Copy(make([]Copy, MaxCopies+1)...)
	assert.Fails(t, err, ErrInvalid)
	assert.Equal(t, "volumes", len(r.Volumes()), 1)
}

// The frame that is being filled has too little room for the whole group.
func TestGroupOfCopiesIsNeverSplitBetweenFrames(t *testing.T) {
	r := newRig(t, Options{}, func(r *rig) { r.limits.journalSize = journal.MinSize })
	v := r.create("v")
	var group []journal.Record
	for i := range core.VolumeID(MaxCopies) {
		group = append(group, journal.Record{Kind: journal.Create, Volume: v.inner.ID + 1 + i, Size: BlockSize, Name: fmt.Sprintf("%064d", i)})
	}
	from := r.meta().Journal.Point()
	assert.OK(t, r.ledger.Update(func(*ledger.Tx) (err error) {
		for range 60 {
			err = errors.Join(err, r.meta().Commit(&journal.Record{Kind: journal.Limit, Volume: v.inner.ID}))
		}
		return errors.Join(err, r.meta().Create(group))
	}))
	groups := 0
	for frame, err := range r.meta().Journal.Scanner().Frames(from) {
		assert.OK(t, err)
		creates := 0
		for record, err := range frame.Records() {
			assert.OK(t, err)
			if record.Kind == journal.Create {
				creates++
			}
		}
		groups += creates / MaxCopies
	}
	assert.Equal(t, "frames with the whole group", groups, 1)
}

func TestExclusiveBytesAreWhatDeletingFrees(t *testing.T) {
	r := newRig(t, Options{}, func(r *rig) { r.limits.IndexBytes, r.limits.Pages = 1<<20, 64 })
	a, b := r.create("a"), r.create("b")
	write(t, a, 0, distinct(0, 2*maps.Ways))
	assert.Must(r.Snapshot("a", "snapshot"))
	write(t, a, 0, distinct(5000, 7))
	write(t, a, 9000, distinct(5000, 10)) // seven are there twice
	write(t, b, 0, distinct(5008, 5))     // two are shared
	// This one is numbered beyond the first window.
	assert.OK(t, r.ledger.Update(func(*ledger.Tx) error {
		place, err := r.meta().Space.Allocate(new(space.Cursor), space.Random)
		if err != nil {
			return err
		}
		return r.meta().Commit(&journal.Record{Kind: journal.Store, Volume: b.inner.ID, LBN: 99, Block: 300_000, Location: core.At(place)})
	}))

	for _, test := range []struct {
		name   string
		blocks int64
	}{{"b", 4}, {"snapshot", 7}, {"a", 2*maps.Ways - 7 + 10}} {
		before := r.Stats().PhysicalBlocks
		assert.Equal(t, "exclusive to "+test.name, assert.Must(r.volume(test.name).ExclusiveBytes(t.Context(), nil)), test.blocks*BlockSize)
		assert.OK(t, r.DeleteVolume(test.name))
		assert.Equal(t, "freed", before-r.Stats().PhysicalBlocks, test.blocks)
	}
}
