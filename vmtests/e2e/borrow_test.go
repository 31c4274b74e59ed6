package e2e

import (
	"fmt"
	"testing"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"vhost-dedup/internal/hint"
	"vhost-dedup/internal/testkit/frontend"
	"vhost-dedup/internal/testkit/pattern"
	"vhost-dedup/internal/testkit/workload"
)

// twins makes volumes of equal content that no guest holds, and returns it.
func (r rig) twins(blocks int, names ...string) []pattern.ID {
	r.Helper()
	v := r.create(names[0], blocks, frontend.Options{})
	r.must(v.Fill(nil))
	v.Close()
	for _, name := range names[1:] {
		r.cli("volume", "clone", names[0], name)
	}
	r.awaitGuests(0)
	return v.Blocks
}

// lend attaches a guest that reads a whole volume into its page cache.
func (r rig) lend(name string, content []pattern.ID, o frontend.Options) (*workload.Volume, frontend.Buffer) {
	r.Helper()
	v := r.attach(name, content, o)
	cache := v.RAM.Alloc(len(content) * blockSize)
	r.must(v.Load(cache))
	return v, cache
}

// expectBorrowed has a new guest read a volume once, and checks how many of
// its blocks were borrowed.
func (r rig) expectBorrowed(when, name string, content []pattern.ID, want int) {
	r.Helper()
	before := r.stats()
	v := r.attach(name, content, frontend.Options{})
	r.must(v.Verify())
	v.Close()
	r.awaitGuests(before.Guests)
	after := r.stats()
	borrowed, fromDisk := after.BlocksReadBorrowed-before.BlocksReadBorrowed, after.BlocksReadDisk-before.BlocksReadDisk
	if borrowed != int64(want) || fromDisk != int64(len(content)-want) {
		r.Errorf("%s: %d blocks were borrowed and %d read from disk, want %d and %d", when, borrowed, fromDisk, want, len(content)-want)
	}
}

func TestGuestsBorrowFromEachOther(t *testing.T) {
	r := newRig(t, borrowingAlone...)
	content := r.twins(4*workload.MiB, "first", "second", "reader")
	r.expectBorrowed("with no lender", "reader", content, 0)
	first, _ := r.lend("first", content, frontend.Options{})
	r.expectBorrowed("with a lender", "reader", content, len(content))

	_, cache := r.lend("second", content, frontend.Options{})
	first.Close()
	r.awaitGuests(1)
	r.expectBorrowed("after one of two lenders left", "reader", content, len(content))

	for page := range 100 {
		cache.Page(page).Bytes[page*40]++
	}
	r.expectBorrowed("after the lender changed a byte in some pages", "reader", content, len(content)-100)
}

func TestPrivateVolumesNeitherLendNorBorrow(t *testing.T) {
	r := newRig(t, borrowingAlone...)
	content := r.twins(workload.MiB, "lender", "reader")
	lender, cache := r.lend("lender", content, frontend.Options{})

	r.cli("volume", "set", "reader", "--private")
	r.expectBorrowed("a private reader", "reader", content, 0)
	r.cli("volume", "set", "reader", "--private=false")
	r.expectBorrowed("neither is private", "reader", content, len(content))

	r.cli("volume", "set", "lender", "--private")
	r.expectBorrowed("a lender made private while it runs", "reader", content, 0)
	r.must(lender.Load(cache))
	r.expectBorrowed("a private lender", "reader", content, 0)
}

func TestEightGuestsShareTheirDiskReads(t *testing.T) {
	const blocks = 8 * workload.MiB
	r := newRig(t, borrowingAlone...)
	names := make([]string, 8)
	for i := range names {
		names[i] = fmt.Sprint("guest", i)
	}
	content := r.twins(blocks, names...)
	var guests []*workload.Volume
	for _, name := range names {
		guests = append(guests, r.attach(name, content, frontend.Options{}))
	}
	var group errgroup.Group
	for _, v := range guests {
		group.Go(func() error {
			_, err := v.Run(workload.Job{Depth: 8, Cache: v.RAM.Alloc(blocks * blockSize)})
			return err
		})
	}
	r.must(group.Wait())

	stats := r.stats()
	t.Logf("%d blocks: %d from disk, %d shared in flight, %d borrowed", stats.BlocksRead, stats.BlocksReadDisk, stats.BlocksReadShared, stats.BlocksReadBorrowed)
	if stats.BlocksRead != 8*blocks || stats.BlocksReadDisk > blocks*105/100 {
		t.Errorf("one guest alone reads %d from disk", blocks)
	}
}

func TestLenderVanishesMidBorrow(t *testing.T) {
	ways := map[string]func(lender *workload.Volume, cache frontend.Buffer) error{
		"exits": func(v *workload.Volume, _ frontend.Buffer) error { return v.Conn().Close() },
		"unplugs its memory": func(v *workload.Volume, _ frontend.Buffer) error {
			return v.Conn().RemoveRegion(v.Regions()[0])
		},
		"gets other memory": func(v *workload.Volume, _ frontend.Buffer) error {
			regions := v.Regions()
			regions[0].Offset, regions[1].Offset = regions[1].Offset, regions[0].Offset
			return v.Conn().SetMemory(regions...)
		},
		"balloons": func(_ *workload.Volume, cache frontend.Buffer) error {
			return unix.Madvise(cache.Bytes, unix.MADV_REMOVE)
		},
		"truncates": func(v *workload.Volume, _ frontend.Buffer) error { return v.RAM.Truncate(0) },
	}
	for name, vanish := range ways {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, borrowingAlone...)
			content := r.twins(2*workload.MiB, "lender", "reader")
			reader := r.attach("reader", content, frontend.Options{})
			r.background(func(stopping func() bool) error {
				_, err := reader.Run(workload.Job{Random: true, Depth: 8, Until: func(int) bool { return stopping() }})
				return err
			})
			for range 4 {
				lender, cache := r.lend("lender", content, frontend.Options{MemorySlots: true})
				before := r.stats()
				r.eventually("the reader borrows", func() bool {
					now := r.stats()
					return now.BlocksReadBorrowed-before.BlocksReadBorrowed > 100+now.BlocksReadDisk-before.BlocksReadDisk
				})
				err := vanish(lender, cache)
				before = r.stats()
				r.eventually("the reader turns to the disk", func() bool { return r.stats().BlocksReadDisk > before.BlocksReadDisk+100 })
				lender.Close()
				r.must(err)
			}
		})
	}
}

func TestBorrowsLeaveABalloonInflated(t *testing.T) {
	r := newRig(t, borrowingAlone...)
	content := r.twins(4*workload.MiB, "lender", "reader")
	half := len(content) / 2
	lender, cache := r.lend("lender", content, frontend.Options{})
	agent := r.startAgent(lender)
	returned := cache.Slice(0, half*blockSize)
	r.must(returned.Balloon())
	before, err := lender.RAM.HostBytes()
	r.must(err)

	r.expectBorrowed("after the lender ballooned", "reader", content, len(content)-half)
	agent.Send(hint.Resident, extentOf(returned)) // as from a scan that the balloon overtook
	r.must(agent.Flush())
	r.eventually("the hint is taken", func() bool { return r.stats().Hints == int64(half) })
	agent.Send(hint.Removed, extentOf(returned))
	r.must(agent.Flush())
	r.eventually("the hint has been applied", func() bool { return r.stats().Hints == 2*int64(half) })

	if after, err := lender.RAM.HostBytes(); err != nil || after != before {
		t.Errorf("the lender went from %d to %d bytes of the host's memory (%v)", before, after, err)
	}
}
