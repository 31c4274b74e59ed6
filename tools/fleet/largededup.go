package main

import (
	"context"
	"crypto/sha256"
	"fmt"

	"vhost-dedup/internal/size"
	"vhost-dedup/internal/testkit/guest"
	"vhost-dedup/tools/rig"
)

// The parts here show what the index still finds of a large pool's oldest data.

// stored returns how many distinct blocks work adds to r's pool.
func (r *testHost) stored(ctx context.Context, work func() error) (added int64, s sample, err error) {
	before, err := r.stats(ctx)
	if err != nil {
		return 0, s, err
	}
	if s, err = r.measure(ctx, work); err != nil {
		return 0, s, err
	}
	after, err := r.stats(ctx)
	return after.PhysicalBlocks - before.PhysicalBlocks, s, err
}

// largeCopy imports one half of the oldest volume at each moment. The same blocks
// twice would find the first copy.
func (b *bench) largeCopy(ctx context.Context) ([]row, error) {
	first, blocks := int64(0), b.large.bytes()/fillVolumes/blockSize/2
	return b.atBothMoments(ctx, nil, func(r *testHost, _ moment) ([]row, error) {
		added, s, err := r.stored(ctx, func() error { return r.importCounters(ctx, fmt.Sprint("copy", first), first, blocks) })
		first, s.Bytes = first+blocks, blocks*blockSize
		return []row{{
			Name:   fmt.Sprintf("Share of a copy of the oldest volume of %s that is deduplicated", &b.large),
			Figure: 100 * rig.Share(blocks-added, blocks), Unit: "%", AtLeast: 97, Samples: []sample{s},
		}}, err
	})
}

// sharedBlocks counts the distinct blocks of image, and those of them that other has too.
func sharedBlocks(image, other string) (distinct, shared int64, err error) {
	known := map[[sha256.Size]byte]bool{}
	if err := eachDistinctBlock(other, func(block []byte) bool { known[sha256.Sum256(block)] = true; return true }); err != nil {
		return 0, 0, err
	}
	err = eachDistinctBlock(image, func(block []byte) bool {
		if distinct++; known[sha256.Sum256(block)] {
			shared++
		}
		return true
	})
	return distinct, shared, err
}

// overBudget stores a Debian disk, and after it eight times the data for each byte of
// memory that the large pool has. It then imports a disk that was installed separately.
func (b *bench) overBudget(ctx context.Context) ([]row, error) {
	const memory, filler = minMemory, 8 * bytesPerMemory * minMemory
	disks, err := guest.ServerDisks(ctx)
	if err != nil {
		return nil, err
	}
	distinct, shared, err := sharedBlocks(disks[1], disks[0])
	if err != nil {
		return nil, err
	}
	var added int64
	err = b.onHost(ctx, ourName, func(r *testHost) (err error) {
		if err := r.newPool(ctx, fmt.Sprint("--memory=", memory)); err != nil {
			return err
		}
		if err := r.daemon.Volume(ctx, "import", "oldest", disks[0]); err != nil {
			return err
		}
		if err := r.fill(ctx, filler); err != nil {
			return err
		}
		if err := r.startCold(ctx, atRest); err != nil {
			return err
		}
		added, _, err = r.stored(ctx, func() error { return r.daemon.Volume(ctx, "import", "newest", disks[1]) })
		return err
	})
	return []row{{
		Name: fmt.Sprintf("Found of what a separate install shares with the oldest, behind %s and with %s of memory",
			size.Format(filler), size.Format(memory)),
		Figure: 100 * rig.Share(distinct-added, shared), Unit: "%", AtLeast: 95,
		Samples: []sample{sample{Name: "shared"}.with(float64(shared), "blocks"), sample{Name: "found"}.with(float64(distinct-added), "blocks")},
	}}, err
}
