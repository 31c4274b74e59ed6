package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"

	"vhost-dedup/internal/testkit/guest"
	"vhost-dedup/tools/experiment"
)

const resultsFile = "results.json"

// results are kept between runs, so that the parts can be measured apart.
type results struct {
	Machine machine            `json:"machine"`
	Points  []experiment.Point `json:"points"`
	Fleets  []experiment.Fleet `json:"equal_host_memory"`
}

type machine struct {
	CPU         string `json:"cpu"`
	Cores       int    `json:"cores"`
	QEMU        string `json:"qemu"`
	Accelerator string `json:"accelerator"`
}

func loadResults(dir string) (*results, error) {
	r, path := &results{}, filepath.Join(dir, resultsFile)
	text, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return r, nil
	}
	if err == nil {
		err = json.Unmarshal(text, r)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w; remove it to start afresh", path, err)
	}
	return r, nil
}

// claim drops the results if they come from another kind of machine.
func (r *results) claim(ctx context.Context) {
	// What cannot be found out stays empty.
	cpu, _ := os.ReadFile("/proc/cpuinfo")
	qemu, _ := exec.CommandContext(ctx, "qemu-storage-daemon", "--version").Output()
	find := func(pattern string, text []byte) string {
		if match := regexp.MustCompile(pattern).FindSubmatch(text); match != nil {
			return string(match[1])
		}
		return ""
	}
	here := machine{
		CPU: find(`model name\s*: (.*)`, cpu), Cores: runtime.NumCPU(),
		QEMU: find(`version (\S+)`, qemu), Accelerator: guest.Accelerator(),
	}
	if r.Machine != here {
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
	text, err := json.MarshalIndent(r, "", " ")
	if err != nil {
		return err
	}
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	// The figures go first: a chart that cannot be drawn must not cost them.
	if err := os.WriteFile(filepath.Join(dir, resultsFile), append(text, '\n'), 0o644); err != nil {
		return err
	}
	charts := make(map[string]chart)
	guestName := "emulated guest"
	if r.Machine.Accelerator == "kvm" {
		guestName = "KVM guest"
	}
	for _, disk := range disks {
		if points := r.on(disk.kind); len(points) > 0 {
			setting := fmt.Sprintf("%d fio jobs, buffered 4 KiB random reads, cold cache, %s", experiment.Jobs, guestName)
			charts["throughput-"+string(disk.kind)+".svg"] = throughputChart("Read throughput on "+disk.name, setting, points)
			charts["latency-"+string(disk.kind)+".svg"] = latencyChart("p95 read latency on "+disk.name, setting, points)
		}
	}
	for name, chart := range charts {
		content, err := chart.svg()
		if err != nil {
			return err
		}
		if err := os.WriteFile(filepath.Join(dir, name), content, 0o644); err != nil {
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
		fmt.Fprintf(w, "\nOn %s. Triples are qemu-storage-daemon / --cache off / --cache hints.\n\n", disk.name)
		fmt.Fprintln(w, "| Duplicates | Reads a second        | Hints ÷ peer | Ceiling | p95, ms               | p95 change | Disk reads ÷ unique  |")
		fmt.Fprintln(w, "|-----------:|----------------------:|-------------:|--------:|----------------------:|-----------:|---------------------:|")
		for _, p := range points {
			peer, off, hints := p.Median(experiment.Peer), p.Median(experiment.Off), p.Median(experiment.Hints)
			perUnique := func(s experiment.Sample) float64 { return float64(s.DiskBlocks) / float64(p.UniqueBlocks) }
			fmt.Fprintf(w, "| %9.1f%% | %5.0f / %5.0f / %5.0f | %11.2f× | %6.2f× | %5.2f / %5.2f / %5.2f | %+9.0f%% | %5.2f / %5.2f / %4.2f |\n",
				100*p.TrueShare, peer.IOPS, off.IOPS, hints.IOPS, p.Speedup(experiment.Hints, experiment.Peer), p.Ceiling(),
				peer.P95Millis, off.P95Millis, hints.P95Millis, 100*(hints.P95Millis/peer.P95Millis-1),
				perUnique(peer), perUnique(off), perUnique(hints))
		}
	}
	if len(r.Fleets) == 0 {
		return
	}
	fmt.Fprintf(w, "\n%d guests read the same %d MiB on a simulated HDD. Sizes are in MiB.\n\n", experiment.FleetGuests, experiment.FleetDataMiB)
	fmt.Fprintln(w, "| Disks          | Guest RAM | Host memory | Cold, MiB/s | Disk requests | Warm, MiB/s | Disk requests |")
	fmt.Fprintln(w, "|----------------|----------:|------------:|------------:|--------------:|------------:|--------------:|")
	row := func(name string, s experiment.FleetSample) {
		fmt.Fprintf(w, "| %-14s | %9d | %11d | %11.0f | %13d | %11.0f | %13d |\n",
			name, s.GuestMiB, s.HostMiB(), s.Cold.MiBPerSecond, s.Cold.DiskRequests, s.Warm.MiBPerSecond, s.Warm.DiskRequests)
	}
	for _, f := range r.Fleets {
		row("qcow2 overlays", f.Overlays)
		row("vhost-dedup", f.Dedup)
	}
}
