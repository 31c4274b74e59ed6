package main

import (
	"context"
	"fmt"
	"slices"
	"time"

	"vhost-dedup/internal/testkit/guest"
	"vhost-dedup/tools/rig"
)

const (
	serverMiB = 384
	// fleetLimit turns a guest that hangs into an error.
	fleetLimit = 20 * time.Minute
	// serverWork shows that the services run, reads the trees, and prints a
	// checksum that does not depend on the files' order.
	serverWork = `systemctl is-active --quiet nginx
systemctl is-active --quiet 'postgresql@*'
find /usr/bin /usr/lib/python3* /usr/lib/postgresql /usr/share/postgresql -type f ! -name vhost-dedup-agent -exec cksum {} + | sort | cksum
sync`
)

// A kind is one of the two fleets of Debian servers.
type kind struct {
	name     string
	images   int
	baseline backend
	goal     float64
}

var (
	cloneFleet   = kind{"Clones", 1, backend{name: "qcow2 overlays", qemuCache: "writeback"}, 1.25}
	installFleet = kind{"Separate installs", guest.ServerInstalls, backend{name: "raw files", qemuCache: "writeback"}, 4}
	defaults     = backend{name: ourName}
)

// A fleetRun is what it cost servers to boot from cold and read their programs.
// It counts from before the daemon's start.
type fleetRun struct {
	boot, whole    sample
	checksum       string
	hostCacheBytes int64
}

// runServers measures a fleet, unless an earlier part has.
func (b *bench) runServers(ctx context.Context, k kind, h backend, guests int) (fleetRun, error) {
	key := fmt.Sprintf("%s, %d on %s", k.name, guests, h.name)
	run, known := b.fleetRuns[key]
	if known {
		return run, nil
	}
	disks, err := guest.ServerDisks(ctx)
	if err != nil {
		return run, err
	}
	ctx, cancel := context.WithTimeout(ctx, fleetLimit)
	defer cancel()
	f := fleet{images: disks[:k.images], guests: guests}
	err = b.onHDD(ctx, h.name, func(r *testHost) (err error) {
		if h.agents {
			if f.images, err = withAgent(ctx, r.Bed, f.images); err != nil {
				return err
			}
		}
		return h.store(ctx, r, f)
	}, func(r *testHost) (err error) {
		if run.whole, err = r.measure(ctx, func() error { return run.work(ctx, r, h, f) }); err != nil {
			return err
		}
		s, err := r.stats(ctx)
		if run.hostCacheBytes = s.HostCacheBytes; err == nil && h.agents {
			err = r.daemon.AwaitAgents(ctx, int64(guests))
		}
		return err
	})
	if err != nil {
		return run, err
	}
	rig.Linef("%s: %.1f s of disk time, %.1f s of it to boot, in %.0f s",
		key, run.whole.Disk.Busy.Seconds(), run.boot.Disk.Busy.Seconds(), run.whole.Seconds)
	b.fleetRuns[key] = run
	return run, nil
}

func (run *fleetRun) work(ctx context.Context, r *testHost, h backend, f fleet) (err error) {
	var vms []*guest.VM
	run.boot, err = r.measure(ctx, func() (err error) {
		vms, err = h.boot(ctx, r, f, guest.Config{Firmware: guest.SeaBIOS, MemoryMiB: serverMiB})
		return err
	})
	if err != nil {
		return err
	}
	sums := make([]string, len(vms))
	err = rig.Together(ctx, len(vms), func(ctx context.Context, i int) (err error) {
		sums[i], err = vms[i].Run(ctx, serverWork)
		return err
	})
	if run.checksum = sums[0]; err == nil && len(slices.Compact(slices.Clone(sums))) > 1 {
		return fmt.Errorf("the guests read different files: their checksums are %q", sums)
	}
	return err
}

func (run *fleetRun) agreesWith(baseline fleetRun) error {
	if run.checksum != baseline.checksum {
		return fmt.Errorf("the guests read wrong data: checksum %s, and %s on %s", run.checksum, baseline.checksum, baseline.whole.Name)
	}
	return nil
}

// compare measures a fleet on h and on its baseline.
func (b *bench) compare(ctx context.Context, k kind, h backend, name string, goal float64) (row, error) {
	ours, err := b.runServers(ctx, k, h, guest.ServerInstalls)
	if err != nil {
		return row{}, err
	}
	baseline, err := b.runServers(ctx, k, k.baseline, guest.ServerInstalls)
	if err == nil {
		err = ours.agreesWith(baseline)
	}
	return diskTimeRow(name, goal, baseline.whole, ours.whole), err
}

func (b *bench) clones(ctx context.Context) ([]row, error)   { return b.headline(ctx, cloneFleet) }
func (b *bench) installs(ctx context.Context) ([]row, error) { return b.headline(ctx, installFleet) }

func (b *bench) headline(ctx context.Context, k kind) ([]row, error) {
	r, err := b.compare(ctx, k, defaults, k.name, k.goal)
	return []row{r}, err
}

func (b *bench) grub(ctx context.Context) ([]row, error) {
	var boots []sample
	for _, guests := range []int{1, guest.ServerInstalls} {
		run, err := b.runServers(ctx, cloneFleet, defaults, guests)
		if err != nil {
			return nil, err
		}
		boots = append(boots, run.boot.with(float64(run.boot.Disk.BytesRead/blockSize), "blocks"))
	}
	boots[0].Name, boots[1].Name = "one clone", "four clones"
	return []row{valueRow("Disk blocks that four clones read to boot through GRUB", boots[0], boots[1]).atMost(1.1)}, nil
}

// sources takes borrowing and the host cache apart. The host cache alone has no
// run with agents: all that an agent does is to make borrowing possible.
func (b *bench) sources(ctx context.Context) ([]row, error) {
	var rows []row
	for _, k := range []kind{cloneFleet, installFleet} {
		both, err := b.runServers(ctx, k, defaults, guest.ServerInstalls)
		if err != nil {
			return nil, err
		}
		if both.hostCacheBytes == 0 {
			return nil, errNoHostCache
		}
		borrowing := []string{"--host-cache=0"}
		for _, h := range []backend{
			{name: "borrowing alone", flags: borrowing},
			{name: "borrowing alone, with agents", flags: borrowing, agents: true},
			{name: "the host cache alone", flags: []string{"--cache=hints", fmt.Sprint("--host-cache=", both.hostCacheBytes)}},
			defaults,
			{name: "both, with agents", agents: true},
		} {
			name := h.name
			if name == ourName {
				name = "both"
			}
			r, err := b.compare(ctx, k, h, k.name+": "+name, 0)
			if err != nil {
				return nil, err
			}
			rows = append(rows, r)
		}
	}
	return rows, nil
}
