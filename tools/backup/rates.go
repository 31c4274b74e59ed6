package main

import (
	"context"
	"errors"
	"os"

	"vhost-dedup/internal/size"
	"vhost-dedup/tools/rig"
)

// rates moves the large volume to Ceph and back.
func (b *bench) rates(ctx context.Context) error {
	v, err := b.pushLarge(ctx)
	if err != nil {
		return err
	}
	lazy, err := b.pullLarge(ctx, "", "--lazy")
	if err != nil {
		return err
	}
	rig.Linef("Lazy pull: %.2f s (goal 2)", lazy.seconds)
	pull, err := b.pullLarge(ctx, "")
	if err != nil {
		return err
	}
	client, err := b.cluster.Client()
	if err != nil {
		return err
	}
	return b.compare(ctx, plainBucket{client}, v.push, pull)
}

// directory is rates for a store that needs no server.
func (b *bench) directory(ctx context.Context) error {
	v, err := b.pushLarge(ctx)
	if err != nil {
		return err
	}
	dir := b.bed.Path("store")
	defer os.RemoveAll(dir)
	b.routeToDirectory(v.host, dir)
	if err := errors.Join(v.Restart(ctx), v.initStore(ctx)); err != nil {
		return err
	}
	push, err := b.measure(ctx, v.host, "push", largeName)
	if err != nil {
		return err
	}
	pull, err := b.pullLarge(ctx, dir)
	if err != nil {
		return err
	}
	return b.compare(ctx, plainDirectory(dir), push, pull)
}

// pullLarge pulls into a new pool, from Ceph unless there is a directory.
func (b *bench) pullLarge(ctx context.Context, dir string, flags ...string) (transfer, error) {
	h, err := b.newHost(ctx, largeName, b.cluster.Addr)
	if err != nil {
		return transfer{}, err
	}
	if dir != "" {
		b.routeToDirectory(h, dir)
	}
	t, err := b.measure(ctx, h, append([]string{"pull", largeName}, flags...)...)
	return t, errors.Join(err, h.Destroy())
}

// compare sets a push and a pull against the store alone and the codec alone.
func (b *bench) compare(ctx context.Context, store plainStore, push, pull transfer) error {
	upload, download, err := timeStore(ctx, store, b.large.sent)
	if err != nil {
		return err
	}
	compress, expand, err := timeCodec(b.large.corpus, b.size)
	if err != nil {
		return err
	}
	report := func(what string, t transfer, store, codec float64) {
		rate := func(seconds float64) float64 { return float64(b.size) / mib / seconds }
		rig.Linef("%s of %s: %.0f MiB/s, %.0f%% of the slower of the store's %.0f and the codec's %.0f (goal 70%%)",
			what, size.Format(b.size), rate(t.seconds), 100*max(store, codec)/t.seconds, rate(store), rate(codec))
		rig.Linef("   busy cores: the daemon %.2f, Ceph %.2f; peak memory %d MiB", t.daemonCPU/t.seconds, t.cephCPU/t.seconds, t.peakBytes/mib)
	}
	report("Push", push, upload, compress)
	report("Pull", pull, download, expand)
	return nil
}
