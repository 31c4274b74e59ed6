package e2e

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"vhost-dedup/internal/testkit/frontend"
	"vhost-dedup/internal/testkit/pattern"
	"vhost-dedup/internal/testkit/workload"
)

// expectSpace waits for the pool to hold exactly what the volumes do.
func (r rig) expectSpace(volumes ...*workload.Volume) {
	r.Helper()
	var mapped int64
	unique := map[pattern.ID]bool{}
	for _, v := range volumes {
		r.must(v.Flush())
		for _, id := range v.Blocks {
			if id != pattern.Zero {
				mapped++
				unique[id] = true
			}
		}
	}
	r.eventually(fmt.Sprintf("%d blocks are stored as %d", mapped, len(unique)), func() bool {
		stats := r.stats()
		return stats.LogicalBlocks == mapped && stats.PhysicalBlocks == int64(len(unique))
	})
}

func (r rig) discard(v *workload.Volume, first, end int) {
	r.Helper()
	r.must(v.Discard(int64(first)*blockSize, int64(end-first)*blockSize))
	clear(v.Blocks[first:end])
}

func TestDataTakesExactlyItsUniqueBlocks(t *testing.T) {
	const blocks = 16 * workload.MiB
	r := newRig(t)
	r.eventually("the index is ready", func() bool { return r.stats().IndexReady })
	contents := []pattern.ID{pattern.Zero}
	for range blocks / 2 {
		contents = append(contents, pattern.New())
	}
	random := rand.New(rand.NewPCG(1, 2))
	// Twins often sit side by side, and so are in flight together.
	pick := func(block int) pattern.ID {
		return contents[(block/4+random.IntN(2)*random.IntN(len(contents)))%len(contents)]
	}

	a, b := r.create("a", blocks, frontend.Options{}), r.create("b", blocks, frontend.Options{})
	r.must(a.Fill(pick))
	r.expectSpace(a)
	for _, j := range []workload.Job{{Write: true, Depth: 32, Content: pick}, {Write: true, Depth: 32, Content: pick, Random: true}} {
		_, err := b.Run(j)
		r.must(err)
		r.expectSpace(a, b)
	}

	r.discard(a, 100, blocks-100)
	r.expectSpace(a, b)
	r.must(errors.Join(a.Verify(), b.Verify()))
	b.Close()
	r.cli("volume", "delete", "--force", "b")
	r.expectSpace(a)
	r.discard(a, 0, blocks)
	r.expectSpace(a)
	r.checkPool()
}

func TestFullPoolFailsOnlyWritesThatNeedSpace(t *testing.T) {
	const room = 8 * workload.MiB
	r := newRig(t, "--max-data", "8M")
	r.eventually("the index is ready", func() bool { return r.stats().IndexReady })
	v, spare := r.create("disk", 4*room, frontend.Options{}), r.create("spare", room/4, frontend.Options{})
	r.must(spare.Fill(nil))
	spare.Close()

	page, next := v.RAM.Alloc(blockSize), 0
	write := func(block int, id pattern.ID) error {
		id.Fill(page.Bytes)
		err := v.Queues[0].Do(frontend.Request{Type: frontend.Write, Offset: int64(block) * blockSize, Data: page})
		if err == nil {
			v.Blocks[block] = id
		}
		return err
	}
	fillUp := func(when string, want int) {
		t.Helper()
		start := next
		var err error
		for ; next < len(v.Blocks)-1; next++ {
			if err = write(next, pattern.New()); err != nil {
				break
			}
		}
		if !errors.Is(err, frontend.IOError) || next-start != want {
			t.Fatalf("%s: %d blocks fit, want %d; then came %v", when, next-start, want, err)
		}
	}

	fillUp("at first", room-room/4)
	if log := r.daemon.Log(); !strings.Contains(log, "--max-data") {
		t.Errorf("the log names no remedy:\n%s", log)
	}
	r.must(errors.Join(write(0, pattern.New()), write(len(v.Blocks)-1, v.Blocks[1]), write(next, pattern.Zero), v.Flush(), v.Verify()))

	r.discard(v, 100, 200)
	fillUp("after a discard", 100)
	r.cli("volume", "delete", "--force", "spare")
	fillUp("after deleting a volume", room/4)
	r.must(v.Verify())
	r.checkPool()
}
