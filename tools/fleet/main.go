// Command fleet measures vhost-dedup against plain QEMU on a disk that seeks:
// with fleets of Debian servers, and with front ends on the host.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/spf13/pflag"

	"vhost-dedup/tools/rig"
)

const (
	hostGroup   = "host"
	guestsGroup = "guests"
	largeGroup  = "large"
)

// parts are in the order of the table.
var parts = rig.Parts[func(*bench, context.Context) ([]row, error)]{
	{Name: "clones", Group: guestsGroup, Measure: (*bench).clones},
	{Name: "installs", Group: guestsGroup, Measure: (*bench).installs},
	{Name: "grub", Group: guestsGroup, Measure: (*bench).grub},
	{Name: "equal-memory", Group: guestsGroup, Measure: (*bench).equalMemory},
	{Name: "sources", Group: guestsGroup, Measure: (*bench).sources},
	{Name: "replayed-clones", Group: replayGroup, Measure: (*bench).replayedClones},
	{Name: "replayed-installs", Group: replayGroup, Measure: (*bench).replayedInstalls},
	{Name: "replayed-borrowing", Group: replayGroup, Measure: (*bench).replayedBorrowing},
	{Name: "duplicates", Group: hostGroup, Measure: (*bench).duplicates},
	{Name: "scattered", Group: hostGroup, Measure: (*bench).scattered},
	{Name: "compacted", Group: hostGroup, Measure: (*bench).compacted},
	{Name: "random-reads", Group: hostGroup, Measure: (*bench).randomReads},
	{Name: "random-writes", Group: hostGroup, Measure: (*bench).randomWrites},
	{Name: "borrowing", Group: hostGroup, Measure: (*bench).borrowing},
	{Name: "space", Group: hostGroup, Measure: (*bench).space},
	{Name: "compressed-reads", Group: hostGroup, Measure: (*bench).compressedReads},
	{Name: "incompressible", Group: hostGroup, Measure: (*bench).incompressible},
	{Name: "compactor", Group: hostGroup, Measure: (*bench).compactor},
	{Name: "neighbour", Group: hostGroup, Measure: (*bench).neighbour},
	{Name: "one-committer", Group: commitsGroup, Measure: (*bench).oneCommitter},
	{Name: "sixteen-committers", Group: commitsGroup, Measure: (*bench).sixteenCommitters},
	{Name: "pgbench", Group: commitsGroup, Measure: (*bench).pgbench},
	{Name: "large-clones", Group: largeGroup, Measure: (*bench).largeClones},
	{Name: "large-installs", Group: largeGroup, Measure: (*bench).largeInstalls},
	{Name: "large-start", Group: largeGroup, Measure: (*bench).largeStart},
	{Name: "large-duplicates", Group: largeGroup, Measure: (*bench).largeDuplicates},
	{Name: "large-compacted", Group: largeGroup, Measure: (*bench).largeCompacted},
	{Name: "large-reads", Group: largeGroup, Measure: (*bench).largeReads},
	{Name: "large-aged", Group: largeGroup, Measure: (*bench).largeAged},
	{Name: "large-writes", Group: largeGroup, Measure: (*bench).largeWrites},
	{Name: "large-load", Group: largeGroup, Measure: (*bench).largeLoad},
	{Name: "large-kill", Group: largeGroup, Measure: (*bench).largeKill},
	{Name: "large-kill-host", Group: largeGroup, Measure: (*bench).largeKillOnHost},
	{Name: "large-upgrade", Group: largeGroup, Measure: (*bench).largeUpgrade},
	{Name: "large-copy", Group: largeGroup, Measure: (*bench).largeCopy},
	{Name: "over-budget", Group: largeGroup, Measure: (*bench).overBudget},
	{Name: "sizing", Group: largeGroup, Measure: (*bench).sizing},
	{Name: "scale", Group: largeGroup, Measure: (*bench).scale},
}

// bench is one invocation.
type bench struct {
	chosen     []string
	out        string
	binary     string
	serveFlags []string
	verbose    bool
	vms        int
	commitTime time.Duration
	large      largePools

	// fleetRuns lets parts share a run, which takes a minute or more.
	fleetRuns map[string]fleetRun
}

func main() {
	b := &bench{fleetRuns: map[string]fleetRun{}}
	pflag.StringSliceVar(&b.chosen, "parts", []string{hostGroup, guestsGroup, largeGroup, replayGroup, commitsGroup},
		"what to measure, of "+parts.String()+"; with none, only print and draw earlier results")
	pflag.StringVar(&b.out, "out", "docs/internals/fleet", "the `directory` for the JSON and the chart")
	pflag.StringVar(&b.binary, "binary", "", "the vhost-dedup `program` to measure (default: build this checkout)")
	b.large.defineFlags()
	pflag.IntVar(&b.vms, "vms", 100, "how many VMs the group "+replayGroup+" plays")
	pflag.DurationVar(&b.commitTime, "commit-time", 40*time.Second, "how long each server works in the group "+commitsGroup)
	rig.ServeFlag(&b.serveFlags)
	pflag.BoolVar(&b.verbose, "logs", false, "print the end of each log, also when nothing fails")
	rig.MainWithFlags("bench-fleet", b.run)
}

func (b *bench) run(ctx context.Context) error {
	chosen, err := parts.Choose(b.chosen)
	if err != nil {
		return err
	}
	if err := b.large.check(); err != nil {
		return err
	}
	defer b.large.removeTemporary()
	r := &results{}
	if err := rig.LoadResults(b.out, r); err != nil {
		return err
	}
	if len(chosen) > 0 {
		if os.Geteuid() != 0 {
			return errors.New("run this as root: it mounts ext4 on the simulated HDD, through a loop device")
		}
		r.resetUnlessFrom(rig.ThisMachine(ctx), b.serveFlags)
	}
	var failures []error
	for _, p := range chosen {
		var rows []row
		err := rig.Section(p.Name, func() (err error) {
			if rows, err = p.Measure(b, ctx); err != nil {
				return err
			}
			for _, row := range rows {
				rig.Linef("%s: %s", row.Name, row.figure())
			}
			return nil
		})
		if ctx.Err() != nil {
			return ctx.Err()
		}
		if err != nil { // the other parts may still work, and this one's old figures must go
			rig.Linef("%v", err)
			failures, rows = append(failures, fmt.Errorf("the part %s failed", p.Name)), nil
		}
		r.replace(p.Name, rows)
		if err := r.save(b.out); err != nil {
			return err
		}
	}
	r.print(os.Stdout)
	fmt.Printf("\nThe figures and the chart are in %s.\n", b.out)
	return errors.Join(append(failures, r.save(b.out))...)
}
