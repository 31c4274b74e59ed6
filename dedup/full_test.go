package dedup

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync"
	"testing"

	"vhost-dedup/dedup/internal/ioqueue"

	"vhost-dedup/dedup/internal/files"
	"vhost-dedup/dedup/internal/maps"
	"vhost-dedup/dedup/internal/pager"
	"vhost-dedup/dedup/internal/space"
	"vhost-dedup/dedup/internal/superblock"
	"vhost-dedup/dedup/internal/testkit/fakedisk"
	"vhost-dedup/internal/testkit/assert"
)

func TestFullPool(t *testing.T) {
	for name, fill := range map[string]func(*testing.T) *rig{
		"limit": func(t *testing.T) *rig { return newRig(t, Options{MaxData: 12 << 20}) },
		"host filesystem": func(t *testing.T) *rig {
			r := newRig(t, Options{})
			r.disk.SetRoom(space.HostReserve + 14<<20)
			return r
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := fill(t)
			v, other := r.create("v"), r.create("other")
			write(t, other, 0, distinct(1<<20, 300))
			var n int64
			for ; ; n += 16 {
				warned := r.logged("low on space")
				if _, err := v.WriteAt(distinct(int(n), 16), n*BlockSize); err != nil {
					assert.Fails(t, err, ErrNoSpace)
					assert.True(t, "warned beforehand", warned > 0)
					break
				}
			}
			r.disk.SetRoom(0) // someone else takes what was left
			assert.Equal(t, "failures logged", r.logged("no space left"), 1)

			expect(t, v, 0, distinct(0, int(n)))
			write(t, v, 100_000, distinct(0, 600))
			clone := assert.Must(r.Clone("v", "clone"))
			discard(t, clone, 5, 1)
			assert.OK(t, errors.Join(r.DeleteVolume("clone"), r.ledger.Checkpoint(), r.DeleteVolume("other")))
			write(t, v, 200_000, distinct(2<<20, 250))
			discard(t, v, 1000, 100)
			write(t, v, 210_000, distinct(3<<20, 100))
			assert.OK(t, v.Flush())

			r.powerCut()
			expect(t, r.volume("v"), 200_000, distinct(2<<20, 250))
			audit(t, r.Pool)
		})
	}
}

func TestWritingResumesWhenTheHostHasRoom(t *testing.T) {
	r := newRig(t, Options{})
	v := r.create("v")
	r.disk.SetRoom(0)
	_, err := v.WriteAt(distinct(0, 1), 0)
	assert.Fails(t, err, ErrNoSpace)
	r.disk.SetRoom(1 << 30)
	write(t, v, 0, distinct(0, 1))
}

func TestDeletionNeedsNoSpareNodes(t *testing.T) {
	r := newRig(t, Options{})
	v, other := assert.Must(r.CreateVolume("v", 1<<40)), r.create("other")
	write(t, other, 0, distinct(0, 10))
	const leaves = maps.SpareNodes + 3*pager.GroupPages
	for i := range int64(leaves) {
		write(t, v, i*maps.Ways, distinct(0, 2))
	}
	clone := assert.Must(r.Clone("v", "clone"))
	r.disk.SetRoom(0)
	var err error
	for i := int64(0); i < leaves && err == nil; i++ {
		err = clone.do(Request{Op: OpDiscard, Offset: i * maps.Ways * BlockSize, Length: BlockSize}, nil)
	}
	assert.Fails(t, err, ErrNoSpace)
	discard(t, other, 0, 5)
	write(t, other, 5, make([]byte, 5*BlockSize))
	assert.OK(t, errors.Join(r.DeleteVolume("clone"), r.DeleteVolume("v")))
	assert.Equal(t, "physical blocks", r.Stats().PhysicalBlocks, 0)
}

// fillUp writes new content to holes, a number of blocks at a time, until that is
// refused. It returns the block after the last request that succeeded.
func fillUp(t *testing.T, v *Volume, from int64, blocks int) int64 {
	t.Helper()
	for ; ; from += int64(blocks) {
		if _, err := v.WriteAt(distinct(int(v.state().ID)<<24+int(from), blocks), from*BlockSize); err != nil {
			assert.Fails(t, err, ErrNoSpace)
			return from
		}
	}
}

// fullRigs are the three ways for a pool to end at about this size.
func fullRigs(bytes int64) map[string]func(*testing.T) *rig {
	return map[string]func(*testing.T) *rig{
		"limit":  func(t *testing.T) *rig { return newRig(t, Options{MaxData: bytes}) },
		"device": func(t *testing.T) *rig { return newRig(t, Options{}, onDevice(bytes+2*space.ExtentBytes)) },
		"host filesystem": func(t *testing.T) *rig {
			r := newRig(t, Options{})
			r.disk.SetRoom(space.HostReserve + bytes + 2*space.ExtentBytes)
			return r
		},
	}
}

// A filesystem writes as ext4 does, through one queue.
type filesystem struct {
	t         *testing.T
	volume    *Volume
	queue     *Queue
	log, next int64 // blocks
}

func mount(t *testing.T, v *Volume) *filesystem {
	t.Helper()
	f := &filesystem{t: t, volume: v, queue: assert.Must(v.NewQueue(nil)), log: 1 << 17}
	t.Cleanup(func() { assert.OK(t, f.queue.Close()) })
	return f
}

func (f *filesystem) write(at *int64, blocks int64) error {
	data := distinct(int(f.volume.inner.ID)<<24+int(*at), int(blocks))
	w := submit(f.queue, Request{Op: OpWrite, Offset: *at * BlockSize}, data)
	ioqueue.Drain(f.queue)
	*at += blocks
	return w.err
}

func (f *filesystem) commit(blocks int64) (err error) {
	for _, n := range []int64{blocks, 1} {
		err = cmp.Or(err, f.write(&f.log, n))
		submit(f.queue, Request{Op: OpFlush}, nil)
		ioqueue.Drain(f.queue)
	}
	return err
}

// fillFile writes a new file until that fails.
func (f *filesystem) fillFile(requestBlocks int64) {
	f.next += 100
	for f.write(&f.next, requestBlocks) == nil {
		continue
	}
}

func TestGuestCanFreeThePoolThatItFilled(t *testing.T) {
	for name, open := range fullRigs(32 << 20) {
		for _, requestBlocks := range []int64{space.ExtentBlocks, 16, 1} {
			t.Run(fmt.Sprint(name, requestBlocks), func(t *testing.T) {
				r := open(t)
				v := r.create("v")
				write(t, v, 1<<16, distinct(0, 20))
				assert.Must(r.Snapshot("v", "base"))
				f := mount(t, v)
				for range 8 { // the user tries again and again
					f.fillFile(requestBlocks)
					assert.OK(t, f.commit(10))
				}
				assert.Equal(t, "free blocks", r.Stats().FreeBlocks, 0)
				write(t, v, 1<<16, distinct(5000, 20))
				write(t, v, 100, distinct(5<<24, 4000))
				assert.True(t, "the pool has kept to its size", r.Stats().PhysicalBlocks <= 35<<20/BlockSize)

				discard(t, v, 0, f.next)
				write(t, v, 0, distinct(9<<24, 4000))
				audit(t, r.Pool)
			})
		}
	}
}

func TestFileIsNotTakenForALogBecauseOfAnothersFlush(t *testing.T) {
	r := newRig(t, Options{MaxData: 16 << 20})
	f := mount(t, r.create("v"))
	assert.OK(t, cmp.Or(f.write(&f.next, 16), f.commit(10)))
	for f.write(&f.next, 16) == nil {
		continue
	}
	assert.OK(t, f.commit(10))
}

func TestOneGuestLeavesTheOthersSomeOfTheReserve(t *testing.T) {
	r := newRig(t, Options{MaxData: 32 << 20})
	greedy, other := mount(t, r.create("greedy")), mount(t, r.create("other"))
	assert.OK(t, other.commit(10))
	greedy.fillFile(space.ExtentBlocks)
	for greedy.commit(10) == nil {
		continue
	}
	assert.OK(t, other.commit(100))
}

func TestOverwritesGoOnWhenSomeoneElseFillsTheHost(t *testing.T) {
	for _, blocks := range []int{3 * space.ExtentBlocks, 4 * space.ExtentBlocks, 7 * space.ExtentBlocks} {
		r := newRig(t, Options{})
		v := r.create("v")
		write(t, v, 0, distinct(0, blocks))
		r.giveBackAll()
		r.disk.SetRoom(0)
		fillUp(t, v, int64(blocks), 1)
		write(t, v, 0, distinct(1<<20, blocks))
	}
}

func TestConcurrentOverwritesFindRoom(t *testing.T) {
	const volumes, blocks = 8, 15 * space.ExtentBlocks / 4 // 30 MiB in all
	for name, open := range fullRigs(32 << 20) {
		t.Run(name, func(t *testing.T) {
			r := open(t)
			r.close()
			inBackground(r)
			r.limits.queues.Chunks = 64
			r.open()
			var writers sync.WaitGroup
			for i := range volumes {
				v := r.create(strconv.Itoa(i))
				write(t, v, 0, distinct(i<<16, blocks))
				writers.Go(func() {
					for round := 1; round < 4; round++ {
						if _, err := v.WriteAt(distinct(round<<20+i<<16, blocks), 0); err != nil {
							t.Error(err)
						}
					}
				})
			}
			writers.Wait()
			expect(t, r.volume("3"), 0, distinct(3<<20+3<<16, blocks))
			r.close()
		})
	}
}

func TestWriteWaitsForSpaceBeingGivenBack(t *testing.T) {
	r := newRig(t, Options{}, onDevice(files.MinCapacity))
	v, data := r.create("v"), distinct(0, 2*space.ExtentBlocks)
	write(t, v, 0, data)
	discard(t, v, 0, 2*space.ExtentBlocks)
	assert.OK(t, r.ledger.Settle())
	q := assert.Must(v.NewQueue(nil))
	var waiting *pending
	r.on(fakedisk.Release, "data", func() error {
		r.disk.SetHook(nil)
		waiting = submit(q, Request{Op: OpWrite}, data)
		for range 100 {
			q.Poll()
		}
		return nil
	})
	r.giveBackAll()
	assert.OK(t, cmp.Or(q.Close(), waiting.err))
	expect(t, v, 0, data)
}

func TestShrinkingAFullPoolIsDoneOrNotDone(t *testing.T) {
	r := newRig(t, Options{MaxData: 100 * BlockSize})
	v := r.create("v")
	write(t, v, 0, distinct(0, 100))
	assert.Must(r.Snapshot("v", "keeps"))
	assert.OK(t, v.Resize(BlockSize+512))
	assert.Equal(t, "size and blocks", [...]int64{v.Info().Size, v.Info().MappedBlocks}, [...]int64{BlockSize + 512, 2})

	// Growing must clear the rest of the last block, which takes a new one.
	assert.Fails(t, v.Resize(1<<20), ErrNoSpace)
	assert.Equal(t, "size", v.Info().Size, BlockSize+512)
	assert.OK(t, cmp.Or(r.DeleteVolume("keeps"), v.Resize(1<<20)))
	expect(t, v, 0, append(distinct(0, 2)[:BlockSize+512], make([]byte, 2*BlockSize)...))
}

// scatter gives a volume a leaf for each write, and returns how many fitted.
func scatter(v *Volume, leaves int64) (n int64, err error) {
	for block := distinct(0, 1); n < leaves && err == nil; n++ {
		_, err = v.WriteAt(block, n*maps.Ways*BlockSize)
	}
	return n, err
}

func TestMapsCountAgainstTheLimit(t *testing.T) {
	r := newRig(t, Options{MaxData: 1 << 20})
	v := assert.Must(r.CreateVolume("v", 1<<40))
	n, err := scatter(v, 10_000)
	assert.Fails(t, err, ErrDataLimit)
	assert.True(t, "the maps have an allowance, and then take the limit", n > maps.SpareNodes && n < maps.SpareNodes+200)
	write(t, v, 1, distinct(0, 1))
	discard(t, v, 0, 500*maps.Ways)
	write(t, v, 0, distinct(1, 100))
}

// tableFiles are those of a pool that began with the current format.
var tableFiles = slices.DeleteFunc(slices.Clone(pager.Names[:]), func(name string) bool { return name == "blocks" || name == "locations" })

func TestMetadataShrinks(t *testing.T) {
	r := newRig(t, Options{}, func(r *rig) { r.limits.Pages, r.limits.journalSize = 8192, 4<<20 })
	taken := func() (bytes int64) {
		for _, name := range tableFiles {
			bytes += r.disk.Taken(name)
		}
		return bytes
	}
	empty := taken()
	v := assert.Must(r.CreateVolume("v", 1<<40))
	assert.Must(scatter(v, 3000))
	write(t, v, 1<<27, distinct(0, 12_000))
	write(t, r.create("later"), 0, distinct(0, 1))
	assert.OK(t, cmp.Or(r.ledger.Checkpoint(), r.DeleteVolume("v"), r.ledger.Settle()))
	assert.True(t, "it had grown", taken() > empty+10<<20)
	r.runTask("tidy")
	if now := taken(); now > empty+1<<20 { // a group of maps, and the first of their runs
		t.Fatalf("the tables take %d bytes, and took %d when new", now, empty)
	}
	r.powerCut()
	expect(t, r.volume("later"), 0, distinct(0, 1))
	audit(t, r.Pool)
}

func TestPagesOfNodesThatARepairFreedAreGivenBack(t *testing.T) {
	r := newRig(t, Options{})
	v := assert.Must(r.CreateVolume("v", 1<<40))
	assert.Must(scatter(v, 3000))
	assert.OK(t, r.ledger.Checkpoint())
	r.losePage(pager.Maps, r.node(v))
	assert.OK(t, r.ledger.Checkpoint())
	r.kill()
	r.check(CheckOptions{Repair: true})
	r.open()
	assert.OK(t, cmp.Or(r.DeleteVolume("v"), r.DeleteVolume("lost-and-found")))
	r.kill()
	r.check(CheckOptions{Repair: true})
	r.open()
	r.close()
	assert.True(t, "the maps are small again", r.disk.Taken("maps") < 12<<20)
}

func TestImportsFillTheirExtents(t *testing.T) {
	r := newRig(t, Options{})
	random, next := rand.New(rand.NewPCG(1, 2)), 0
	for image := range 5 {
		v := assert.Must(r.StageVolume(strconv.Itoa(image), 1<<30))
		for run := range int64(50) {
			n := 1 + random.IntN(100)
			write(t, v, run*200, distinct(next, n))
			next += n
		}
		assert.OK(t, v.Publish())
		r.close()
		r.open()
	}
	if taken, stored := r.disk.Taken("data"), int64(next)*BlockSize; taken > stored*11/10 {
		t.Fatalf("%d bytes of data take %d", stored, taken)
	}
}

func TestSparseCopySetsItsSpaceAsideAgain(t *testing.T) {
	r := newRig(t, Options{})
	write(t, r.create("v"), 0, distinct(0, 2000))
	assert.Must(r.Clone("v", "clone"))
	write(t, r.create("own"), 0, distinct(5000, 1000))
	r.close()
	for _, name := range slices.Concat(tableFiles, superblock.Names[:], []string{files.JournalName, "data"}) {
		r.disk.Copy(name, name)
	}
	r.open()
	r.disk.SetRoom(0)
	write(t, r.volume("own"), 0, distinct(9000, 1000))
	for i := range int64(2000) { // more than the journal has held so far
		discard(t, r.volume("clone"), i, 1)
	}
	assert.OK(t, r.DeleteVolume("v"))
	r.close()
}

func TestFreeSpaceIsWhatTheDiskHas(t *testing.T) {
	freeMiB := func(r *rig) int64 { return r.Stats().FreeBlocks * BlockSize >> 20 }
	t.Run("data moved to a device", func(t *testing.T) {
		r := newRig(t, Options{})
		write(t, r.create("v"), 0, distinct(0, 8*space.ExtentBlocks))
		r.close()
		r.disk.Copy("data", fakedisk.BlockDevice)
		r.options.Data = fakedisk.BlockDevice
		assert.OK(t, assert.Must(r.disk.Open(fakedisk.BlockDevice, false)).Allocate(0, 40<<20))
		r.open()
		assert.Equal(t, "MiB free, less label, headroom, reserve and data", freeMiB(r), 40-1-1-2-8)
		fillUp(t, r.volume("v"), 1<<16, space.ExtentBlocks)
		assert.Equal(t, "size of the device", assert.Must(r.files.Device.Size()), 40<<20)
	})
	t.Run("sparse file of a fixed size", func(t *testing.T) {
		r := newRig(t, Options{}, func(r *rig) { assert.Must(assert.Must(r.disk.Open("data", true)).WriteAt([]byte{0}, 1<<40-1)) })
		r.disk.SetRoom(space.HostReserve + 12<<20)
		assert.True(t, "about 12 MiB are free", freeMiB(r) >= 11 && freeMiB(r) <= 12)
		fillUp(t, r.create("v"), 0, space.ExtentBlocks)
		assert.True(t, "room is left for metadata", assert.Must(r.files.Device.Space()).Room >= space.HostReserve-space.ExtentBytes)
	})
}
