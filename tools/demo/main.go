// Command demo shows a real guest reading duplicate data with the cache off and on.
package main

import (
	"context"
	"fmt"
	"io"
	"os"

	"vhost-dedup/internal/size"
	"vhost-dedup/internal/testkit/guest"
	"vhost-dedup/internal/testkit/testbed"
	"vhost-dedup/tools/experiment"
	"vhost-dedup/tools/rig"
)

const (
	dataSize         = 18 << 20
	duplicatePercent = 75
)

func main() { rig.Main("demo", run) }

func run(ctx context.Context) error {
	disk, diskName := experiment.SimulatedHDD, "a simulated HDD"
	if err := testbed.CheckHDD(); err != nil {
		fmt.Printf("Cannot simulate an HDD (%v). On a fast disk, expect little gain in throughput.\n", err)
		disk, diskName = experiment.HostDisk, "the host's disk"
	}
	guestName := "an emulated guest"
	if guest.Accelerator() == "kvm" {
		guestName = "a KVM guest"
	}
	fmt.Printf("Storing %s of files, %d%% duplicates, on %s.\n", size.Format(dataSize), duplicatePercent, diskName)
	fmt.Printf("Building and starting the daemon, and booting %s.\n", guestName)

	point, err := experiment.Plan{
		Disk: disk, Size: dataSize, Percent: duplicatePercent, Rounds: 1,
		Backends: []experiment.Backend{experiment.Off, experiment.Hints},
		Starting: func(c experiment.Backend) {
			how := "off"
			if c == experiment.Hints {
				how = "on and the agent running"
			}
			fmt.Printf("fio reads every block once, in random order, with the cache %s.\n", how)
		},
	}.Run(ctx)
	if err != nil {
		return err
	}
	report(os.Stdout, point)
	return nil
}

func report(w io.Writer, p experiment.Point) {
	blocks := func(n int64) string { return size.Format(n * experiment.BlockSize) }
	row := func(name string, cell func(experiment.Sample) string) {
		fmt.Fprintf(w, "  %-18s%16s%16s\n", name, cell(p.Median(experiment.Off)), cell(p.Median(experiment.Hints)))
	}
	share := func(n int64) string { return fmt.Sprintf("%d (%.0f%%)", n, 100*float64(n)/float64(p.Blocks)) }

	fmt.Fprintf(w, "\n  %-18s%16s%16s\n", "", "cache off", "cache on")
	row("space saved", func(s experiment.Sample) string {
		return fmt.Sprintf("%s (%.0f%%)", blocks(s.LogicalBlocks-s.PhysicalBlocks), 100-100*float64(s.PhysicalBlocks)/float64(s.LogicalBlocks))
	})
	row("reads from disk", func(s experiment.Sample) string { return share(s.DiskBlocks) })
	row("reads borrowed", func(s experiment.Sample) string { return share(s.BorrowedBlocks) })
	row("throughput", func(s experiment.Sample) string { return fmt.Sprintf("%.2f MiB/s", s.MiBPerSecond) })
	row("p95 latency", func(s experiment.Sample) string { return fmt.Sprintf("%.1f ms", s.P95Millis) })
	fmt.Fprintf(w, "\nWith the cache the guest read %.2f times as fast; the ceiling for this data is %.2f.\n",
		p.Speedup(experiment.Hints, experiment.Off), p.Ceiling())
	fmt.Fprintln(w, "The data was verified both times. Everything has been stopped and removed.")
}
