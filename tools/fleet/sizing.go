package main

import (
	"context"
	"fmt"

	"vhost-dedup/internal/control"
	"vhost-dedup/internal/size"
	"vhost-dedup/tools/rig"
)

// sizing shows how much distinct data a budget serves in full: that of --memory, or two small ones.
func (b *bench) sizing(ctx context.Context) (rows []row, err error) {
	budgets := []int64{minMemory, 2 * minMemory}
	if b.large.memory != 0 {
		budgets = []int64{b.large.memoryBytes()}
	}
	for _, memory := range budgets {
		err := b.onHost(ctx, ourName, func(r *testHost) error {
			measured, err := r.fillUntilInexact(ctx, memory)
			rows = append(rows, measured...)
			return err
		})
		if err != nil {
			return nil, err
		}
	}
	return rows, nil
}

// fillUntilInexact imports in steps of about 1% of what the index will hold, until it forgets.
func (r *testHost) fillUntilInexact(ctx context.Context, memory int64) ([]row, error) {
	if err := r.newPool(ctx, fmt.Sprint("--memory=", memory)); err != nil {
		return nil, err
	}
	// The last moments at which the metadata's memory had kept pace, and nothing was forgotten.
	var cached, exact control.Stats
	for step := 2 * memory / blockSize; ; {
		if err := r.importCounters(ctx, fmt.Sprint("from", exact.PhysicalBlocks), exact.PhysicalBlocks, step); err != nil {
			return nil, err
		}
		now, err := r.stats(ctx)
		if err != nil {
			return nil, err
		}
		if now.IndexForgotten > 0 {
			break
		}
		const entryBytes = 32
		if cached.PhysicalBlocks == exact.PhysicalBlocks && now.MetadataCacheBytes >= cached.MetadataCacheBytes+step*entryBytes {
			cached = now
		}
		exact = now
	}
	with := " with " + size.Format(memory)
	toGiB := func(blocks int64) float64 { return toMiB(blocks*blockSize) / 1024 }
	return []row{
		{Name: "Distinct data whose metadata all stays in memory" + with, Figure: toGiB(cached.PhysicalBlocks), Unit: " GiB"},
		{Name: "Distinct data of which the index forgets nothing" + with, Figure: toGiB(exact.PhysicalBlocks), Unit: " GiB"},
		{Name: "The index's RAM for each TiB of that" + with, Figure: 1024 * rig.Share(exact.IndexBytes, exact.PhysicalBlocks*blockSize), Unit: " GiB"},
	}, nil
}
