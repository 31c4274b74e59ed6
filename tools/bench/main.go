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
	"os/signal"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"vhost-dedup/internal/size"
)

// settings are the flags that both commands share.
type settings struct {
	dir        string
	binary     string
	serveFlags []string
	size       size.Flag
	rounds     int
	duration   time.Duration
	poll       time.Duration
	guests     []string
	json       bool
	out        io.Writer
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := newCommand(os.Stdout).ExecuteContext(ctx)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func newCommand(out io.Writer) *cobra.Command {
	s := &settings{size: 1 << 30, out: out}
	var rivals rivals
	root := &cobra.Command{
		Use:           "bench [WORKLOAD...]",
		Short:         "Compare the daemon with qemu-storage-daemon",
		Long:          "Compare the daemon with qemu-storage-daemon.\n\nWorkloads: " + names(comparisons),
		Args:          cobra.ArbitraryArgs,
		SilenceUsage:  true,
		SilenceErrors: true,
		RunE: func(cmd *cobra.Command, args []string) error {
			chosen, err := choose(comparisons, args)
			if err != nil {
				return err
			}
			return withRig(cmd.Context(), s, func(r *rig) error { return compare(r, chosen, rivals) })
		},
	}
	root.CompletionOptions.DisableDefaultCmd = true
	root.Flags().BoolVar(&rivals.peer, "peer", true, "run qemu-storage-daemon")
	root.Flags().BoolVar(&rivals.fio, "fio", true, "run fio on the host, as the disk's limit")
	root.Flags().StringSliceVar(&s.guests, "guests", []string{polling, sleeping}, "how the front end waits for a completion")
	root.Flags().StringVar(&rivals.release, "release", "", "a commit whose daemon takes the peer's place")

	flags := root.PersistentFlags()
	flags.StringVar(&s.dir, "dir", "", "directory on the disk to measure (default /var/tmp)")
	flags.StringVar(&s.binary, "binary", "", "vhost-dedup binary to measure (default: build this checkout)")
	flags.StringArrayVar(&s.serveFlags, "serve-flag", nil, "a flag for serve, such as --cache=off")
	flags.Var(&s.size, "size", "size of the volume")
	flags.IntVar(&s.rounds, "rounds", 5, "runs of each measurement")
	flags.DurationVar(&s.duration, "duration", 2*time.Second, "length of a run")
	flags.DurationVar(&s.poll, "poll", 200*time.Microsecond, "how long a polling front end does so before it sleeps, like KVM's halt_poll_ns")
	flags.BoolVar(&s.json, "json", false, "print JSON")

	large := size.Flag(10 << 30)
	var references int
	scale := &cobra.Command{
		Use:   "scale [SCENARIO...]",
		Short: "Measure memory, restart, trim and more on a small and a large pool",
		Long:  "Measure memory, restart, trim and more on a small and a large pool.\n\nScenarios: " + names(scenarios),
		RunE: func(cmd *cobra.Command, args []string) error {
			chosen, err := choose(scenarios, args)
			if err != nil {
				return err
			}
			return withRig(cmd.Context(), s, func(r *rig) error { return measureScale(r, chosen, int64(large), references) })
		},
	}
	scale.Flags().Var(&large, "large", "size of the large pool's volume; --size is the small one's")
	scale.Flags().IntVar(&references, "references", 10_000_000, "references to one block")
	root.AddCommand(scale)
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

func (s *settings) check() error {
	if s.rounds < 1 || s.duration <= 0 {
		return errors.New("--rounds and --duration must be positive")
	}
	if i := slices.IndexFunc(s.guests, func(g string) bool { return g != polling && g != sleeping }); i >= 0 {
		return fmt.Errorf("--guests: %q is neither %s nor %s", s.guests[i], polling, sleeping)
	}
	return checkSize(int64(s.size))
}

func names[T fmt.Stringer](all []T) string {
	list := make([]string, len(all))
	for i, item := range all {
		list[i] = item.String()
	}
	return strings.Join(list, ", ")
}

// choose returns the wanted items, or all, in their own order.
func choose[T fmt.Stringer](all []T, wanted []string) ([]T, error) {
	for _, name := range wanted {
		if !slices.ContainsFunc(all, func(item T) bool { return item.String() == name }) {
			return nil, fmt.Errorf("%q is not one of: %s", name, names(all))
		}
	}
	return slices.DeleteFunc(slices.Clone(all), func(item T) bool {
		return len(wanted) > 0 && !slices.Contains(wanted, item.String())
	}), nil
}

func printJSON[T any](out io.Writer, results []T) error {
	encoder := json.NewEncoder(out)
	encoder.SetIndent("", "  ")
	return encoder.Encode(results)
}

func progress(format string, args ...any) { fmt.Fprintf(os.Stderr, format+"\n", args...) }
