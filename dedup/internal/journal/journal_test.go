package journal

import (
	"errors"
	"slices"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/testkit/fakedisk"
	"vhost-dedup/internal/testkit/assert"
)

func newJournal(t *testing.T) (*Journal, *fakedisk.Disk) {
	t.Helper()
	disk := fakedisk.New(1)
	file := assert.Must(disk.Open("journal", true))
	assert.OK(t, Format(file, 0, MinSize))
	return New(file, MinSize, 7, Point{}), disk
}

func readBack(t *testing.T, j *Journal, from Point) (records []Record) {
	t.Helper()
	for frame, err := range j.Scanner().Frames(from) {
		assert.OK(t, err)
		for r, err := range frame.Records() {
			assert.OK(t, err)
			records = append(records, *r)
		}
	}
	return records
}

func TestRecordsComeBackAroundTheRing(t *testing.T) {
	fp := core.Fingerprint{1, 2, 3, 4, 5, 6, 7, 8, 9, 10}
	want := []Record{
		{Kind: Store, Flags: 2, Volume: 1, LBN: 2, Block: 300, Location: core.At(400), Fingerprint: fp},
		{Kind: Store, Volume: 1, LBN: 2, Block: 300, Location: core.At(400), Fingerprint: fp, LogPage: 7},
		{Kind: Share, Volume: 1, LBN: 2, Block: 300, Fingerprint: core.Fingerprint{1, 2, 3, 4, 5, 6, 7, 8}},
		{Kind: Unmap, Volume: 1, LBN: 2, Count: 3},
		{Kind: SetBlock, Flags: 1, Block: 300, Location: core.Nowhere, Fingerprint: fp},
		{Kind: Create, Flags: 3, Volume: 2, Size: 512, Source: 1, Serial: 9, Created: 10, Name: "name"},
		{Kind: Rename, Volume: 2, Name: "eight-ch"},
		{Kind: Limit, Volume: 2, IOPS: 100, Bandwidth: 1 << 40},
		{Kind: Import, Volume: 2, Name: "an image.qcow2"},
		{Kind: Rollback, Volume: 2, Source: 1, Name: "old"},
		{Kind: Update, Flags: 4, Volume: 2, Size: 1024},
		{Kind: Drop, Volume: 2},
	}
	j, _ := newJournal(t)
	for j.Head < 3*MinSize {
		from := j.Point()
		j.Tail = from.Position
		for _, r := range want {
			j.Add(&r)
		}
		assert.OK(t, j.Write(j.Seal()))
		if got := readBack(t, j, from); !slices.Equal(got, want) {
			t.Fatalf("at %d: got %+v", from.Position, got)
		}
	}
}

func TestLargestGroupFitsOneFrame(t *testing.T) {
	j, _ := newJournal(t)
	for range MaxGroup {
		j.Add(&Record{Kind: Create, Name: strings.Repeat("n", maxNameLength)})
	}
	assert.Equal(t, "bytes sealed", j.Head, 0)
}

func TestTornEndAndGapAreToldApart(t *testing.T) {
	for _, synced := range []bool{false, true} {
		j, disk := newJournal(t)
		var starts []Point
		for range 3 {
			starts = append(starts, j.Point())
			j.Add(&Record{Kind: Drop})
			j.Seal()
		}
		if synced {
			j.Synced, j.Committed = j.Head, j.Head
		}
		assert.OK(t, j.Write(j.Claim()))
		disk.Rot("journal", int64(starts[1].Position)+HeaderSize)
		chain, err := j.Scanner().End(Point{})
		assert.Equal(t, "end", chain.End, starts[1])
		assert.Equal(t, "a gap", errors.Is(err, ErrGap), synced)
	}
}

func TestSearchForAGapEndsOnlyWhereAnEarlierLapGoesOn(t *testing.T) {
	const size, damaged = 8 << 20, 3 << 20
	disk := fakedisk.New(1)
	file, spare := assert.Must(disk.Open("journal", true)), assert.Must(disk.Open("spare", true))
	assert.OK(t, Format(file, 0, size))
	assert.OK(t, Format(spare, 0, SpareSize(size)))
	j := New(file, size, 7, Point{})
	appendUntil := func(end Position) {
		for j.Tail = j.Head; j.Head < end; j.Synced, j.Committed = j.Head, j.Head {
			j.Add(&Record{Kind: Keep, Ref: strings.Repeat("r", 4000)})
			assert.OK(t, j.Write(j.Seal()))
		}
	}
	appendUntil(size)
	from := j.Point()
	appendUntil(size + damaged + 1<<16)
	j.SetSpare(spare)
	assert.OK(t, j.Note(from.Position)) // a full filesystem has left it behind

	reads := 0
	disk.SetHook(func(fakedisk.Call, string) error { reads++; return nil })
	end := assert.Must(j.Scanner().End(from)).End
	assert.True(t, "it leaves part of the ring unread", end == j.Point() && reads <= 8)

	assert.Must(file.WriteAt(make([]byte, damaged), 0))
	_, err := j.Scanner().End(from)
	assert.Fails(t, err, ErrGap)
}

func TestNothingIsWrittenAfterAFailedWrite(t *testing.T) {
	j, disk := newJournal(t)
	j.Add(&Record{Kind: Drop})
	disk.SetHook(func(fakedisk.Call, string) error { return syscall.EIO })
	assert.Fails(t, j.Write(j.Seal()), syscall.EIO)
	disk.SetHook(nil)
	j.Add(&Record{Kind: Drop})
	assert.Fails(t, j.Write(j.Seal()), syscall.EIO)
}

func TestEventLoopLeavesASlowFileToOthers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		j, disk := newJournal(t)
		try := func() bool {
			j.Add(&Record{Kind: Drop})
			return assert.Must(j.TryWrite(j.Seal()))
		}
		disk.SetHook(func(fakedisk.Call, string) error { time.Sleep(time.Second); return nil })
		assert.Equal(t, "written, before and after it is known", [...]bool{try(), try()}, [...]bool{true, false})
		disk.SetHook(nil)
		assert.OK(t, j.Write(j.Seal()))
		assert.True(t, "written once the file is quick again", try())
	})
}
