// Command thesis repeats the experiment of the Dual-Dedup thesis (V. S. R. K.
// Boggavarapu, The University of Texas at Arlington, 2019) in a real guest, and
// compares guests that share a base image at equal host memory.
package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"

	"github.com/spf13/pflag"

	"vhost-dedup/internal/size"
	"vhost-dedup/tools/experiment"
	"vhost-dedup/tools/rig"
)

var parts = rig.Parts[func(*options, context.Context, *results) error]{
	{Name: string(experiment.SimulatedHDD), Measure: (*options).measureSimulatedHDD},
	{Name: string(experiment.HostDisk), Measure: (*options).measureHostDisk},
	{Name: "fleet", Measure: (*options).measureFleets},
}

var backends = []experiment.Backend{experiment.Peer, experiment.Off, experiment.Hints, experiment.Defaults}

type options struct {
	parts     []string
	percents  []int
	guestMiBs []int
	size      size.Flag
	rounds    int
	data, out string
}

func main() {
	o := &options{size: 30 << 20}
	pflag.StringSliceVar(&o.parts, "parts", parts.Names(), "what to measure; with none, only print and draw earlier results")
	pflag.IntSliceVar(&o.percents, "duplicates", []int{0, 5, 25, 50, 75, 90}, "the duplicate shares, in percent")
	pflag.Var(&o.size, "size", "data to read; the thesis used 1G")
	pflag.IntVar(&o.rounds, "rounds", 0, "rounds to take the median of (default 1 on the simulated HDD, 3 on the host's disk)")
	pflag.StringVar(&o.data, "data", "", "a `directory` on the disk that the part \"host\" measures (default /var/tmp)")
	pflag.IntSliceVar(&o.guestMiBs, "guest-mib", []int{512}, "RAM of each guest on a qcow2 overlay, in the part \"fleet\"")
	pflag.StringVar(&o.out, "out", "docs/internals/thesis", "the `directory` for the JSON and the charts")
	rig.MainWithFlags("bench-thesis", o.run)
}

func (o *options) check() error {
	switch {
	case slices.ContainsFunc(o.percents, func(p int) bool { return p < 0 || p > 99 }):
		return fmt.Errorf("--duplicates %v: each must be from 0 to 99", o.percents)
	case o.size < experiment.MinSize:
		return fmt.Errorf("--size must be at least %s", size.Format(experiment.MinSize))
	case o.rounds < 0:
		return fmt.Errorf("--rounds %d: it must be at least 1", o.rounds)
	case slices.ContainsFunc(o.guestMiBs, func(mib int) bool { return mib < experiment.MinGuestMiB }):
		return fmt.Errorf("--guest-mib %v: a guest needs at least %d", o.guestMiBs, experiment.MinGuestMiB)
	}
	if o.data != "" {
		if info, err := os.Stat(o.data); err != nil || !info.IsDir() {
			return fmt.Errorf("--data %s is not a directory; mount the disk and name a directory on it", o.data)
		}
	}
	return nil
}

func (o *options) run(ctx context.Context) error {
	chosen, err := parts.Choose(o.parts)
	if err = errors.Join(err, o.check()); err != nil {
		return err
	}
	r, err := loadResults(o.out)
	if err != nil {
		return err
	}
	if len(o.parts) > 0 {
		r.resetUnlessFrom(ctx)
	}
	for _, part := range chosen {
		if err := part.Measure(o, ctx, r); err != nil {
			return err
		}
	}
	r.print(os.Stdout)
	fmt.Printf("\nThe figures and the charts are in %s.\n", o.out)
	return r.save(o.out)
}

func (o *options) measureSimulatedHDD(ctx context.Context, r *results) error {
	return o.measureDisk(ctx, r, experiment.Plan{Disk: experiment.SimulatedHDD, Rounds: cmp.Or(o.rounds, 1), AtOnce: true})
}

// measureHostDisk has more rounds by default, since they are quick and noisy.
func (o *options) measureHostDisk(ctx context.Context, r *results) error {
	return o.measureDisk(ctx, r, experiment.Plan{Disk: experiment.HostDisk, Rounds: cmp.Or(o.rounds, 3), Dir: o.data})
}

func (o *options) measureDisk(ctx context.Context, r *results, plan experiment.Plan) error {
	plan.Size, plan.Backends, plan.Starting = int64(o.size), backends, func(experiment.Backend) { fmt.Print(".") }
	for _, plan.Percent = range o.percents {
		fmt.Printf("%s, %d%% duplicates ", plan.Disk, plan.Percent)
		point, err := measurePoint(ctx, plan)
		if err != nil {
			return err
		}
		fmt.Printf(" %.2f× qemu-storage-daemon\n", point.Speedup(experiment.Hints, experiment.Peer))
		// The peer always has reads waiting, so its disk should never idle.
		if busy := point.BusyShare(experiment.Peer); plan.Disk == experiment.SimulatedHDD && busy < 0.95 {
			fmt.Printf("But its disk worked only %.0f%% of the time: the machine was busy. Measure this share again.\n", 100*busy)
		}
		r.addPoint(point)
		if err := r.save(o.out); err != nil {
			return err
		}
	}
	return nil
}

// measurePoint runs the plan. Where backends read at once, the defaults get a
// turn of their own: their guest hardly waits, and would take the others' processors.
func measurePoint(ctx context.Context, plan experiment.Plan) (experiment.Point, error) {
	if !plan.AtOnce {
		return plan.Run(ctx)
	}
	plan.Backends = []experiment.Backend{experiment.Peer, experiment.Off, experiment.Hints}
	point, err := plan.Run(ctx)
	if err != nil {
		return point, err
	}
	plan.Backends = []experiment.Backend{experiment.Defaults}
	apart, err := plan.Run(ctx)
	maps.Copy(point.Rounds, apart.Rounds)
	return point, err
}

func (o *options) measureFleets(ctx context.Context, r *results) error {
	for _, mib := range o.guestMiBs {
		fmt.Printf("%d guests of %d MiB at equal host memory\n", experiment.FleetGuests, mib)
		fleet, err := experiment.RunFleet(ctx, mib)
		if err != nil {
			return err
		}
		r.addFleet(fleet)
		if err := r.save(o.out); err != nil {
			return err
		}
	}
	return nil
}
