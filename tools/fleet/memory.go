package main

import (
	"context"
	"fmt"
	"slices"

	"vhost-dedup/internal/testkit/guest"
	"vhost-dedup/tools/experiment"
	"vhost-dedup/tools/rig"
)

// spareMiB is the host's memory besides four guests of MinGuestMiB: enough for
// its page cache to hold the overlays' whole base. It is also the daemon's
// --memory: the I/O buffers that stay unused make up for the process itself, and
// a row shows that they did.
const spareMiB = experiment.FleetDataMiB

// equalMemory gives each way to run guests that are too small for their data
// the same memory, to spend as suits it best. Raw files share nothing, so there
// it goes to the guests, and none is lost to caching a block twice.
func (b *bench) equalMemory(ctx context.Context) ([]row, error) {
	const small = experiment.MinGuestMiB
	daemon := backend{name: ourName, flags: []string{fmt.Sprintf("--memory=%dM", spareMiB)}}
	var rows []row
	for _, c := range []struct {
		kind
		plain    backend
		guestMiB int
		least    float64
	}{
		{cloneFleet, cloneFleet.baseline, small, 1},
		{installFleet, backend{name: installFleet.baseline.name, qemuCache: "none"}, small + spareMiB/experiment.FleetGuests, 2},
	} {
		baseline, err := b.readSameData(ctx, c.images, c.plain, c.guestMiB)
		if err != nil {
			return nil, err
		}
		if c.plain.qemuCache == "none" && baseline.warm.Disk.BytesRead == 0 {
			return nil, fmt.Errorf("guests of %d MiB hold all their data, and this part is about those that cannot", c.guestMiB)
		}
		ours, err := b.readSameData(ctx, c.images, daemon, small)
		if err != nil {
			return nil, err
		}
		rows = append(rows,
			valueRow(c.name+" at equal host memory: throughput from cold", baseline.cold, ours.cold).atLeast(c.least),
			valueRow(c.name+" at equal host memory: throughput once warm", baseline.warm, ours.warm).atLeast(c.least),
			valueRow(c.name+" at equal host memory: the memory used", baseline.memory, ours.memory).atMost(1))
	}
	return rows, nil
}

type sameData struct{ cold, warm, memory sample }

func (b *bench) readSameData(ctx context.Context, images int, h backend, guestMiB int) (result sameData, err error) {
	ctx, cancel := context.WithTimeout(ctx, fleetLimit)
	defer cancel()
	var data *experiment.Dataset
	f := fleet{guests: experiment.FleetGuests}
	err = b.onHDD(ctx, h.name, func(r *testHost) (err error) {
		if data, err = experiment.NewDataset(ctx, r.Bed, experiment.FleetDataMiB*mib, 0); err != nil {
			return err
		}
		f.images = slices.Repeat([]string{data.Image}, images)
		return h.store(ctx, r, f)
	}, func(r *testHost) error {
		vms, err := h.boot(ctx, r, f, guest.Config{MemoryMiB: guestMiB, Tools: []guest.Tool{guest.Fio}})
		if err != nil {
			return err
		}
		if err := rig.Together(ctx, len(vms), func(ctx context.Context, i int) error { return experiment.Mount(ctx, vms[i], "vda") }); err != nil {
			return err
		}
		if result.cold, err = r.throughput(ctx, experiment.ColdPass, vms); err != nil {
			return err
		}
		if result.warm, err = r.throughput(ctx, experiment.WarmPass, vms); err != nil {
			return err
		}
		cacheMiB := 0
		if h.qemuCache == "writeback" { // nothing limits the page cache, so it holds all that was read
			cacheMiB = int((result.cold.Disk.BytesRead + result.warm.Disk.BytesRead) / mib)
		} else if !h.plain() {
			memory, err := rig.MemoryOf(r.daemon.PIDs()...)
			if err != nil {
				return err
			}
			cacheMiB = int(memory.Private / mib)
		}
		result.memory = sample{Name: h.name}.with(float64(len(vms)*guestMiB+cacheMiB), "MiB")
		return r.disk.Unthrottled(func() error { return data.Verify(ctx, vms[0]) })
	})
	return result, err
}

func (r *testHost) throughput(ctx context.Context, pass experiment.Pass, vms []*guest.VM) (sample, error) {
	var speed float64
	s, err := r.measure(ctx, func() (err error) {
		speed, err = pass.Read(ctx, vms)
		return err
	})
	return s.with(speed, "MiB/s"), err
}
