// Bench measures the daemon through a host-side front end: against
// qemu-storage-daemon by default, and at scale with the scale command.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"vhost-dedup/internal/size"
	"vhost-dedup/internal/testkit/testbed"
	"vhost-dedup/tools/rig"
)

// bench is one invocation, with the flags that both commands share.
type bench struct {
	dir        string
	binary     string
	serveFlags []string
	size       size.Flag
	rounds     int
	duration   time.Duration
	poll       time.Duration
	guests     []string
	json       bool
	record     string // a directory
	out        io.Writer

	ctx context.Context
	bed *testbed.Bed
}

func main() { rig.Main("bench", newCommand(os.Stdout).ExecuteContext) }

func newCommand(out io.Writer) *cobra.Command {
	b := &bench{size: 1 << 30, out: out}
	var baselines baselines
	root := &cobra.Command{
		Use:           "bench [WORKLOAD...]",
		Short:         "Compare the daemon with qemu-storage-daemon",
		Long:          "Compare the daemon with qemu-storage-daemon.\n\nWorkloads: " + comparisons.String(),
		Args:          cobra.ArbitraryArgs,
		SilenceUsage:  true,
		SilenceErrors: true,
		RunE: func(cmd *cobra.Command, args []string) error {
			return run(cmd.Context(), b, comparisons, args, func(chosen rig.Parts[comparison]) error { return b.compare(chosen, baselines) })
		},
	}
	root.CompletionOptions.DisableDefaultCmd = true
	root.Flags().BoolVar(&baselines.peer, "peer", true, "run qemu-storage-daemon")
	root.Flags().BoolVar(&baselines.fio, "fio", true, "run fio on the host, as the disk's limit")
	root.Flags().StringSliceVar(&b.guests, "guests", []string{polling, sleeping}, "how the front end waits for a completion")
	root.Flags().StringVar(&baselines.release, "release", "", "a commit whose daemon takes the peer's place")
	root.Flags().StringVar(&b.record, "record", "", "add this run to those in a `directory`, and print the ranges over all")

	flags := root.PersistentFlags()
	flags.StringVar(&b.dir, "dir", "", "directory on the disk to measure (default /var/tmp)")
	flags.StringVar(&b.binary, "binary", "", "vhost-dedup binary to measure (default: build this checkout)")
	flags.StringArrayVar(&b.serveFlags, "serve-flag", nil, "a flag for serve, such as --cache=off")
	flags.Var(&b.size, "size", "size of the volume")
	flags.IntVar(&b.rounds, "rounds", 5, "runs of each measurement")
	flags.DurationVar(&b.duration, "duration", 2*time.Second, "length of a run")
	flags.DurationVar(&b.poll, "poll", 200*time.Microsecond, "how long a polling front end does so before it sleeps, like KVM's halt_poll_ns")
	flags.BoolVar(&b.json, "json", false, "print JSON")

	large := size.Flag(10 << 30)
	var references, volumes int
	scale := &cobra.Command{
		Use:   "scale [SCENARIO...]",
		Short: "Measure memory, restart, trim and more on a small and a large pool",
		Long:  "Measure memory, restart, trim and more on a small and a large pool.\n\nScenarios: " + scenarios.String(),
		RunE: func(cmd *cobra.Command, args []string) error {
			return run(cmd.Context(), b, scenarios, args, func(chosen rig.Parts[scenario]) error { return b.scale(chosen, int64(large), references, volumes) })
		},
	}
	scale.Flags().Var(&large, "large", "size of the large pool's volume; --size is the small one's")
	scale.Flags().IntVar(&references, "references", 10_000_000, "references to one block")
	scale.Flags().IntVar(&volumes, "volumes", 65536, "volumes in the most crowded pool")
	root.AddCommand(scale, b.nbdCommand())
	return root
}

// minSize leaves room for the deepest job in half of a volume.
const minSize = 16 << 20

func checkSize(bytes int64) error {
	if bytes < minSize || bytes%(1<<20) != 0 {
		return fmt.Errorf("a size must be whole MiB and at least %s", size.Format(minSize))
	}
	return nil
}

func (b *bench) check() error {
	if b.rounds < 1 || b.duration <= 0 {
		return errors.New("--rounds and --duration must be positive")
	}
	if i := slices.IndexFunc(b.guests, func(g string) bool { return g != polling && g != sleeping }); i >= 0 {
		return fmt.Errorf("--guests: %q is neither %s nor %s", b.guests[i], polling, sleeping)
	}
	return checkSize(int64(b.size))
}

// run measures the named parts, or all, in a scratch directory.
func run[T any](ctx context.Context, b *bench, all rig.Parts[T], names []string, measure func(rig.Parts[T]) error) error {
	if len(names) == 0 {
		names = all.Names()
	}
	chosen, err := all.Choose(names)
	if err = errors.Join(err, b.check()); err != nil {
		return err
	}
	return rig.WithBed(ctx, b.dir, func(bed *testbed.Bed) error {
		b.ctx, b.bed = ctx, bed
		if b.binary != "" {
			if err := bed.UseBinary(b.binary); err != nil {
				return err
			}
		}
		// A front end's jobs do not watch the context, so a signal leaves them behind.
		done := make(chan error, 1)
		go func() { done <- measure(chosen) }()
		select {
		case err := <-done:
			return err
		case <-ctx.Done():
			return ctx.Err()
		}
	})
}

func printJSON[T any](out io.Writer, results []T) error {
	encoder := json.NewEncoder(out)
	encoder.SetIndent("", "  ")
	return encoder.Encode(results)
}

func progress(format string, args ...any) { fmt.Fprintf(os.Stderr, format+"\n", args...) }
