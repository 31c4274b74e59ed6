package main

import (
	"context"
	"fmt"

	"vhost-dedup/internal/testkit/testbed"
	"vhost-dedup/tools/rig"
)

// The parts here replay recorded guests as many VMs.

const (
	replayGroup = "replay"
	// replayMemory is the most that the daemon gets.
	replayMemory = 512 * mib
	// rawFileVMs is the most VMs that are replayed on raw files. A hundred would
	// take 80 GiB and half an hour, and since they share nothing their times add up.
	rawFileVMs = 8
)

func withMemory(bytes int64) func(*testHost) ([]string, error) {
	return func(*testHost) ([]string, error) { return []string{fmt.Sprintf("--memory=%dM", bytes/mib)}, nil }
}

// replayedClones lets the overlays' page cache grow freely, and gives the daemon
// no more memory than they read into it.
func (b *bench) replayedClones(ctx context.Context) ([]row, error) {
	return b.withReplay(ctx, cloneFleet, func(p replay) ([]row, error) {
		overlays := cloneFleet.baseline
		baseline, err := b.replayOnPeers(ctx, p, overlays.name,
			func(r *testHost) error { return overlays.store(ctx, r, p.asClones()) },
			func(r *testHost, path string) (*testbed.Peer, error) { return r.StartQcow2Peer(ctx, path) })
		if err != nil {
			return nil, err
		}
		ours, err := b.replayOnPool(ctx, p, poolSetup{name: ourName, caches: lending, flags: withMemory(min(baseline.Disk.BytesRead, replayMemory))})
		name := fmt.Sprint(p.vms, " replayed clones")
		return []row{
			diskTimeRow(name, 2, baseline, ours.fleet),
			valueRow(name+": the memory used", baseline, ours.fleet).atMost(1),
			{Name: name + ": a stop with all attached", Figure: ours.stop.Seconds, Unit: " s", Samples: []sample{ours.stop}},
			{Name: name + ": the guests' pause in that", Figure: ours.stop.Value, Unit: " s"},
		}, err
	})
}

// replayedInstalls compares with raw files in both cache modes: the page cache
// holds nothing that another VM wants, but it reads ahead.
func (b *bench) replayedInstalls(ctx context.Context) ([]row, error) {
	return b.withReplay(ctx, installFleet, func(p replay) ([]row, error) {
		ours, err := b.replayOnPool(ctx, p, poolSetup{name: ourName, caches: lending, flags: withMemory(replayMemory)})
		if err != nil {
			return nil, err
		}
		few := p
		few.vms = min(p.vms, rawFileVMs)
		var rows []row
		for _, mode := range []struct{ name, options string }{
			{"raw files, unlimited page cache", "cache.direct=off"},
			{"raw files, O_DIRECT", "cache.direct=on,aio=io_uring"},
		} {
			baseline, err := b.replayOnPeers(ctx, few, mode.name,
				func(r *testHost) error { return few.fillRawFiles(ctx, r) },
				func(r *testHost, path string) (*testbed.Peer, error) { return r.StartPeer(ctx, path, mode.options) })
			if err != nil {
				return nil, err
			}
			baseline.Name = fmt.Sprintf("%s, %d VMs", mode.name, few.vms)
			r := diskTimeRow(fmt.Sprint(p.vms, " replayed separate installs, for each VM"), 10, baseline, ours.fleet)
			r.Figure *= float64(p.vms) / float64(few.vms)
			rows = append(rows, r)
		}
		return rows, nil
	})
}

// replayedBorrowing runs clones with a host cache that holds a quarter of what
// they read, with borrowing and without.
func (b *bench) replayedBorrowing(ctx context.Context) ([]row, error) {
	return b.withReplay(ctx, cloneFleet, func(p replay) ([]row, error) {
		workingSet := p.WorkingSet()
		quarter := func(mode string) func(*testHost) ([]string, error) {
			return func(r *testHost) ([]string, error) {
				s, err := r.stats(ctx)
				if err != nil {
					return nil, err
				}
				// The cache holds blocks as they are stored, which is compressed.
				cache := workingSet / blockSize / 4 * s.StoredBytes / s.PhysicalBlocks
				rig.Linef("A working set of %.0f MiB, and a host cache of %d MiB", toMiB(workingSet), cache/mib)
				flags, err := withMemory(replayMemory)(r)
				return append(flags, "--cache="+mode, fmt.Sprintf("--host-cache=%dM", cache/mib)), err
			}
		}
		both, err := b.replayOnPool(ctx, p, poolSetup{name: "the host cache and borrowing", caches: lending, flags: quarter("auto"), latecomer: true})
		if err != nil {
			return nil, err
		}
		// With no agent, no page is lent in this mode.
		alone, err := b.replayOnPool(ctx, p, poolSetup{name: "the host cache alone", caches: notLending, flags: quarter("hints"), latecomer: true})
		name := fmt.Sprint(p.vms, " replayed clones that borrow, with a host cache of a quarter of the working set")
		return []row{
			diskTimeRow(name, 0, alone.fleet, both.fleet),
			diskTimeRow("One more, once they have finished", 0, alone.latecomer, both.latecomer),
		}, err
	})
}
