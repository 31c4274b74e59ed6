// Package rig is what the benchmarks and the demo share: flags and parts, a scratch
// directory with daemons in it, clocks, statistics, tables and results files.
package rig

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"

	"github.com/spf13/pflag"
	"golang.org/x/sys/unix"
)

// MiB is a mebibyte in bytes.
const MiB = 1 << 20

// Main runs a program's work and exits. A signal cancels the context instead of
// ending the process, so that guests are stopped and disks unmounted.
func Main(name string, run func(context.Context) error) {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	ctx = untilOutputBreaks(ctx)
	err := run(ctx)
	if ctx.Err() != nil {
		err = context.Cause(ctx)
	}
	stop()
	if err != nil {
		fmt.Fprintf(os.Stderr, "%s: %v\n", name, err)
		os.Exit(1)
	}
}

// untilOutputBreaks ends ctx once nobody reads the standard output. A SIGPIPE does not
// prove that: a front end gets one too, when it writes to a daemon that was killed.
func untilOutputBreaks(ctx context.Context) context.Context {
	ctx, cancel := context.WithCancelCause(ctx)
	broken := make(chan os.Signal, 1)
	signal.Notify(broken, syscall.SIGPIPE)
	go func() { // ends with the process
		for range broken {
			output := []unix.PollFd{{Fd: int32(syscall.Stdout)}}
			if n, _ := unix.Poll(output, 0); n > 0 { // with no events asked for, only an error counts
				cancel(syscall.EPIPE)
			}
		}
	}()
	return ctx
}

// MainWithFlags is Main for a program that takes pflag's flags and no arguments.
func MainWithFlags(name string, run func(context.Context) error) {
	Main(name, func(ctx context.Context) error {
		if pflag.Parse(); pflag.NArg() > 0 {
			return fmt.Errorf("unexpected argument %q; see --help", pflag.Arg(0))
		}
		return run(ctx)
	})
}

// ServeFlag defines --serve.
func ServeFlag(flags *[]string) {
	pflag.StringArrayVar(flags, "serve", nil, "one more `flag` for every daemon, as in --serve=--memory=1G")
}

// A Part is a measurement that can be run alone. A Group, if any, is a second
// name that it shares with others.
type Part[T any] struct {
	Name, Group string
	Measure     T
}

// Parts are all that a program measures, in the order in which they must run.
type Parts[T any] []Part[T]

// Names returns what can be chosen: the groups, and then the parts.
func (all Parts[T]) Names() []string {
	var groups, names []string
	for _, p := range all {
		if names = append(names, p.Name); p.Group != "" && !slices.Contains(groups, p.Group) {
			groups = append(groups, p.Group)
		}
	}
	return append(groups, names...)
}

func (all Parts[T]) String() string { return strings.Join(all.Names(), ", ") }

// Choose returns the named parts and groups, each part once and in its own order.
func (all Parts[T]) Choose(names []string) (Parts[T], error) {
	for _, name := range names {
		if !slices.Contains(all.Names(), name) {
			return nil, fmt.Errorf("there is no part %q; choose from %s", name, all)
		}
	}
	return slices.DeleteFunc(slices.Clone(all), func(p Part[T]) bool {
		return !slices.Contains(names, p.Name) && !slices.Contains(names, p.Group)
	}), nil
}

// Section runs do between a heading and the time that it took.
func Section(name string, do func() error) error {
	fmt.Printf("== %s\n", name)
	seconds, err := Timed(do)
	if err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	Linef("(%.0f s)", seconds)
	return nil
}

// Linef prints a line of a Section.
func Linef(format string, args ...any) { fmt.Printf("   "+format+"\n", args...) }
