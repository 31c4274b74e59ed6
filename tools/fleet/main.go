// Command fleet measures vhost-dedup against plain QEMU on a disk that seeks:
// with fleets of Debian servers, and with front ends on the host.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"vhost-dedup/tools/experiment"
)

// A part is a measurement that can be run alone.
type part struct {
	name    string
	group   string
	measure func(*bench, context.Context) ([]row, error)
}

const (
	hostGroup   = "host"
	guestsGroup = "guests"
)

// parts are in the order of the table.
var parts = []part{
	{"clones", guestsGroup, (*bench).clones},
	{"installs", guestsGroup, (*bench).installs},
	{"grub", guestsGroup, (*bench).grub},
	{"equal-memory", guestsGroup, (*bench).equalMemory},
	{"sources", guestsGroup, (*bench).sources},
	{"duplicates", hostGroup, (*bench).duplicates},
	{"scattered", hostGroup, (*bench).scattered},
	{"compacted", hostGroup, (*bench).compacted},
	{"random-reads", hostGroup, (*bench).randomReads},
	{"random-writes", hostGroup, (*bench).randomWrites},
	{"borrowing", hostGroup, (*bench).borrowing},
	{"space", hostGroup, (*bench).space},
	{"compressed-reads", hostGroup, (*bench).compressedReads},
	{"incompressible", hostGroup, (*bench).incompressible},
	{"compactor", hostGroup, (*bench).compactor},
	{"neighbour", hostGroup, (*bench).neighbour},
}

// bench is one invocation.
type bench struct {
	chosen     []string
	out        string
	serveFlags []string
	verbose    bool

	// fleetRuns lets parts share a run, which takes a minute or more.
	fleetRuns map[string]fleetRun
}

func main() {
	b := &bench{fleetRuns: map[string]fleetRun{}}
	pflag.StringSliceVar(&b.chosen, "parts", []string{hostGroup, guestsGroup},
		"what to measure, of "+strings.Join(choices(), ", ")+"; with none, only print and draw earlier results")
	pflag.StringVar(&b.out, "out", "docs/fleet", "the `directory` for the JSON and the chart")
	pflag.StringArrayVar(&b.serveFlags, "serve", nil, "one more `flag` for every daemon, as in --serve=--memory=1G")
	pflag.BoolVar(&b.verbose, "logs", false, "print the end of each log, also when nothing fails")
	pflag.Parse()
	experiment.Main("bench-fleet", b.run)
}

func choices() []string {
	names := []string{hostGroup, guestsGroup}
	for _, p := range parts {
		names = append(names, p.name)
	}
	return names
}

func choose(names []string) ([]part, error) {
	for _, name := range names {
		if !slices.Contains(choices(), name) {
			return nil, fmt.Errorf("--parts: there is no %q; choose from %s", name, strings.Join(choices(), ", "))
		}
	}
	return slices.DeleteFunc(slices.Clone(parts), func(p part) bool {
		return !slices.Contains(names, p.name) && !slices.Contains(names, p.group)
	}), nil
}

func (b *bench) run(ctx context.Context) error {
	if pflag.NArg() > 0 {
		return fmt.Errorf("unexpected argument %q; see --help", pflag.Arg(0))
	}
	chosen, err := choose(b.chosen)
	if err != nil {
		return err
	}
	r := &results{}
	if err := experiment.LoadResults(b.out, r); err != nil {
		return err
	}
	if len(chosen) > 0 {
		if os.Geteuid() != 0 {
			return errors.New("run this as root: it mounts ext4 on the simulated HDD, through a loop device")
		}
		r.claim(experiment.ThisMachine(ctx), b.serveFlags)
	}
	var failures []error
	for _, p := range chosen {
		fmt.Printf("== %s\n", p.name)
		start := time.Now()
		rows, err := p.measure(b, ctx)
		if ctx.Err() != nil {
			return ctx.Err()
		}
		if err != nil { // the other parts may still work, and this one's old figures must go
			fmt.Println("  ", err)
			failures, rows = append(failures, fmt.Errorf("the part %s failed", p.name)), nil
		}
		for _, row := range rows {
			fmt.Printf("   %s: %s\n", row.Name, row.figure())
		}
		fmt.Printf("   (%.0f s)\n", time.Since(start).Seconds())
		r.replace(p.name, rows)
		if err := r.save(b.out); err != nil {
			return err
		}
	}
	r.print(os.Stdout)
	fmt.Printf("\nThe figures and the chart are in %s.\n", b.out)
	return errors.Join(append(failures, r.save(b.out))...)
}
