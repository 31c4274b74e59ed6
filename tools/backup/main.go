// Command backup measures pushes, pulls and lazy boots, with the real daemon and a
// one-node Ceph on loopback.
package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"vhost-dedup/internal/size"
	"vhost-dedup/internal/testkit/ceph"
	"vhost-dedup/internal/testkit/netproxy"
	"vhost-dedup/internal/testkit/testbed"
	"vhost-dedup/tools/experiment"
)

// A part is a measurement that can be run alone.
type part struct {
	name    string
	measure func(*bench, context.Context) error
}

// parts are in the order that lets them share a push.
var parts = []part{
	{"rates", (*bench).rates},
	{"changes", (*bench).changes},
	{"directory", (*bench).directory},
	{"space", (*bench).space},
	{"boot", (*bench).boot},
	{"clones", (*bench).clones},
}

// bench is one invocation.
type bench struct {
	chosen     []string
	size       int64
	rounds     int
	serveFlags []string

	bed     *testbed.Bed
	cluster *ceph.Cluster
	proxy   *netproxy.Proxy
	keyFile string

	large  *largeVolume // once it is pushed
	debian bool         // is pushed
}

func main() {
	b := &bench{size: 1 << 30}
	var names []string
	for _, p := range parts {
		names = append(names, p.name)
	}
	pflag.StringSliceVar(&b.chosen, "parts", names, "what to measure")
	pflag.Var((*size.Flag)(&b.size), "size", "of the volume in rates, changes and directory")
	pflag.IntVar(&b.rounds, "rounds", 3, "boots of each kind, of which the median counts")
	pflag.StringArrayVar(&b.serveFlags, "serve", nil, "one more `flag` for every daemon, as in --serve=--memory=1G")
	pflag.Parse()
	experiment.Main("bench-backup", func(ctx context.Context) error {
		if slices.ContainsFunc(b.chosen, func(name string) bool { return !slices.Contains(names, name) }) {
			return fmt.Errorf("--parts: choose from %s", strings.Join(names, ", "))
		}
		if pflag.NArg() > 0 || b.rounds < 1 || b.size < 64*mib || b.size%mib != 0 {
			return errors.New("give no arguments, at least one round, and a size in whole MiB from 64M on")
		}
		return b.run(ctx)
	})
}

const mib = 1 << 20

func (b *bench) run(ctx context.Context) (err error) {
	if b.bed, err = testbed.New(""); err != nil {
		return err
	}
	defer func() {
		if err != nil {
			fmt.Println(b.bed.Report())
		}
		err = errors.Join(err, b.bed.Close())
	}()
	b.keyFile = b.bed.Path("key")
	if b.cluster, err = ceph.Start(ctx, ceph.Config{DiskBytes: 8<<30 + 2*b.size}); err != nil {
		return err
	}
	defer b.cluster.Stop()
	if b.proxy, err = netproxy.Start(b.cluster.Addr); err != nil {
		return err
	}
	defer b.proxy.Close()
	for _, p := range parts {
		if !slices.Contains(b.chosen, p.name) {
			continue
		}
		fmt.Printf("== %s\n", p.name)
		took, err := timed(func() error { return p.measure(b, ctx) })
		if err != nil {
			return fmt.Errorf("%s: %w", p.name, err)
		}
		fmt.Printf("   (%.0f s)\n", took)
	}
	return nil
}

// timed returns seconds.
func timed(do func() error) (float64, error) {
	start := time.Now()
	err := do()
	return time.Since(start).Seconds(), err
}

// require is for the goals that are counts, and so hold on any machine.
func require(met bool) error {
	if !met {
		return errors.New("that misses the goal")
	}
	return nil
}

func figuref(format string, args ...any) { fmt.Printf("   "+format+"\n", args...) }
