// Command backup measures pushes, pulls and lazy boots, with the real daemon and a
// one-node Ceph on loopback.
package main

import (
	"context"
	"errors"

	"github.com/spf13/pflag"

	"vhost-dedup/internal/size"
	"vhost-dedup/internal/testkit/ceph"
	"vhost-dedup/internal/testkit/netproxy"
	"vhost-dedup/internal/testkit/testbed"
	"vhost-dedup/tools/rig"
)

// parts are in the order that lets them share a push.
var parts = rig.Parts[func(*bench, context.Context) error]{
	{Name: "rates", Measure: (*bench).rates},
	{Name: "changes", Measure: (*bench).changes},
	{Name: "directory", Measure: (*bench).directory},
	{Name: "space", Measure: (*bench).space},
	{Name: "boot", Measure: (*bench).boot},
	{Name: "clones", Measure: (*bench).clones},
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
	pflag.StringSliceVar(&b.chosen, "parts", parts.Names(), "what to measure")
	pflag.Var((*size.Flag)(&b.size), "size", "of the volume in rates, changes and directory")
	pflag.IntVar(&b.rounds, "rounds", 3, "boots of each kind, of which the median counts")
	rig.ServeFlag(&b.serveFlags)
	rig.MainWithFlags("bench-backup", b.run)
}

const mib = rig.MiB

func (b *bench) run(ctx context.Context) error {
	chosen, err := parts.Choose(b.chosen)
	if err != nil {
		return err
	}
	if b.rounds < 1 || b.size < 64*mib || b.size%mib != 0 {
		return errors.New("give at least one round, and a size in whole MiB from 64M on")
	}
	return rig.WithBed(ctx, "", func(bed *testbed.Bed) (err error) {
		b.bed, b.keyFile = bed, bed.Path("key")
		if b.cluster, err = ceph.Start(ctx, ceph.Config{DiskBytes: 8<<30 + 2*b.size}); err != nil {
			return err
		}
		defer b.cluster.Stop()
		if b.proxy, err = netproxy.Start(b.cluster.Addr); err != nil {
			return err
		}
		defer b.proxy.Close()
		for _, p := range chosen {
			if err := rig.Section(p.Name, func() error { return p.Measure(b, ctx) }); err != nil {
				return err
			}
		}
		return nil
	})
}

// require is for the goals that are counts, and so hold on any machine.
func require(met bool) error {
	if !met {
		return errors.New("that misses the goal")
	}
	return nil
}
