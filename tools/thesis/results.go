package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"slices"

	"vhost-dedup/tools/experiment"
	"vhost-dedup/tools/rig"
)

// results are kept between runs, so that the parts can be measured apart.
type results struct {
	Machine rig.Machine        `json:"machine"`
	Points  []experiment.Point `json:"points"`
	Fleets  []experiment.Fleet `json:"equal_host_memory"`
}

func loadResults(dir string) (*results, error) {
	r := &results{}
	err := rig.LoadResults(dir, r)
	// A table needs every backend at each point.
	r.Points = slices.DeleteFunc(r.Points, func(p experiment.Point) bool {
		return slices.ContainsFunc(backends, func(c experiment.Backend) bool { return len(p.Rounds[c]) == 0 })
	})
	return r, err
}

// resetUnlessFrom drops the results if they come from another kind of machine.
func (r *results) resetUnlessFrom(ctx context.Context) {
	if here := rig.ThisMachine(ctx); r.Machine != here {
		*r = results{Machine: here}
	}
}

// replace puts item into the sorted list, in place of one that equals it.
func replace[T any](list []T, item T, compare func(a, b T) int) []T {
	i, found := slices.BinarySearchFunc(list, item, compare)
	if found {
		list[i] = item
		return list
	}
	return slices.Insert(list, i, item)
}

func (r *results) addPoint(p experiment.Point) {
	r.Points = replace(r.Points, p, func(a, b experiment.Point) int {
		return cmp.Or(cmp.Compare(a.Disk, b.Disk), cmp.Compare(a.Percent, b.Percent))
	})
}

func (r *results) addFleet(f experiment.Fleet) {
	r.Fleets = replace(r.Fleets, f, func(a, b experiment.Fleet) int { return cmp.Compare(b.GuestMiB, a.GuestMiB) })
}

var disks = []struct {
	kind experiment.Disk
	name string
}{{experiment.SimulatedHDD, "a simulated HDD"}, {experiment.HostDisk, "the host's disk"}}

func (r *results) on(disk experiment.Disk) []experiment.Point {
	return slices.DeleteFunc(slices.Clone(r.Points), func(p experiment.Point) bool { return p.Disk != disk })
}

// save writes the JSON and the charts.
func (r *results) save(dir string) error {
	// The figures go first: a chart that cannot be drawn must not cost them.
	if err := rig.SaveResults(dir, r); err != nil {
		return err
	}
	for _, disk := range disks {
		points := r.on(disk.kind)
		if len(points) == 0 {
			continue
		}
		setting := fmt.Sprintf("%d fio jobs, buffered 4 KiB random reads, cold cache, %s guest", experiment.Jobs, r.Machine.GuestKind())
		path := func(name string) string { return filepath.Join(dir, name+"-"+string(disk.kind)+".svg") }
		err := errors.Join(
			throughputChart("Read throughput on "+disk.name, setting, points).save(path("throughput")),
			latencyChart("p95 read latency on "+disk.name, setting, points).save(path("latency")))
		if err != nil {
			return err
		}
	}
	return nil
}

// print writes the results as Markdown tables.
func (r *results) print(w io.Writer) {
	for _, disk := range disks {
		points := r.on(disk.kind)
		if len(points) == 0 {
			continue
		}
		fmt.Fprintf(w, "\nOn %s. Triples are qemu-storage-daemon / --cache off / --cache hints.\n", disk.name)
		table := rig.Table{"Duplicates:\tReads a second:\tHints ÷ peer:\tCeiling:\tp95, ms:\tp95 change:\tDisk reads ÷ unique:\tDefaults ÷ peer:\tIts p95, ms:"}
		for _, p := range points {
			peer, off, hints := p.Median(experiment.Peer), p.Median(experiment.Off), p.Median(experiment.Hints)
			perUnique := func(s experiment.Sample) float64 { return float64(s.DiskBlocks) / float64(p.UniqueBlocks) }
			table.Addf("%.1f%%\t%5.0f / %5.0f / %5.0f\t%.2f×\t%.2f×\t%5.2f / %5.2f / %5.2f\t%+.0f%%\t%5.2f / %5.2f / %4.2f\t%.2f×\t%.2f",
				100*p.TrueShare, peer.IOPS, off.IOPS, hints.IOPS, p.Speedup(experiment.Hints, experiment.Peer), p.Ceiling(),
				peer.P95Millis, off.P95Millis, hints.P95Millis, 100*(hints.P95Millis/peer.P95Millis-1),
				perUnique(peer), perUnique(off), perUnique(hints),
				p.Speedup(experiment.Defaults, experiment.Peer), p.Median(experiment.Defaults).P95Millis)
		}
		table.Markdown(w, true)
	}
	if len(r.Fleets) == 0 {
		return
	}
	fmt.Fprintf(w, "\n%d guests read the same %d MiB on a simulated HDD. Sizes are in MiB.\n", experiment.FleetGuests, experiment.FleetDataMiB)
	table := rig.Table{"Disks\tGuest RAM:\tHost memory:\tCold, MiB/s:\tDisk requests:\tWarm, MiB/s:\tDisk requests:"}
	row := func(name string, s experiment.FleetSample) {
		table.Addf("%s\t%d\t%d\t%.0f\t%d\t%.0f\t%d",
			name, s.GuestMiB, s.HostMiB(), s.Cold.MiBPerSecond, s.Cold.DiskRequests, s.Warm.MiBPerSecond, s.Warm.DiskRequests)
	}
	for _, f := range r.Fleets {
		row("qcow2 overlays", f.Overlays)
		row("vhost-dedup", f.Dedup)
	}
	table.Markdown(w, true)
}
