package main

import (
	"context"
	"errors"
	"time"

	"vhost-dedup/internal/testkit/ceph"
	"vhost-dedup/tools/rig"
)

// A host is a running daemon with a new pool.
type host struct{ rig.Daemon }

// newHost points it at the store under a prefix, by way of an address.
func (b *bench) newHost(ctx context.Context, prefix, addr string) (host, error) {
	d, err := b.bed.StartDaemon(ctx, b.serveFlags...)
	h := host{rig.Daemon{Daemon: d}}
	if err == nil {
		b.route(h, prefix, addr)
	}
	return h, err
}

func (b *bench) route(h host, prefix, addr string) {
	h.Env = append(b.cluster.Env(addr), "VHOST_DEDUP_STORE=s3://"+ceph.Bucket+"/"+prefix, "VHOST_DEDUP_STORE_KEY_FILE="+b.keyFile)
}

func (b *bench) routeToDirectory(h host, dir string) {
	h.Env = []string{"VHOST_DEDUP_STORE=" + dir, "VHOST_DEDUP_STORE_KEY_FILE=" + b.keyFile}
}

func (h host) initStore(ctx context.Context) error {
	_, err := h.Run(ctx, "store", "init")
	return err
}

// A transfer is what one command cost.
type transfer struct {
	seconds            float64
	daemonCPU, cephCPU float64 // in seconds
	peakBytes          int64   // of the daemon's own memory
}

// measure runs a subcommand of `volume`.
func (b *bench) measure(ctx context.Context, h host, args ...string) (t transfer, err error) {
	t.cephCPU, err = rig.CPUSeconds(func() (err error) {
		t.daemonCPU, err = rig.CPUSeconds(func() error { return t.watch(ctx, h, args) }, h.PID())
		return err
	}, b.cluster.PIDs()...)
	return t, err
}

// watch times a command, and samples the memory meanwhile.
func (t *transfer) watch(ctx context.Context, h host, args []string) error {
	done := make(chan error)
	go func() {
		var err error
		t.seconds, err = rig.Timed(func() error { return h.Volume(ctx, args...) })
		done <- err
	}()
	for {
		now, sampleErr := rig.MemoryOf(h.PID())
		t.peakBytes = max(t.peakBytes, now.Private)
		select {
		case err := <-done:
			return errors.Join(err, sampleErr)
		case <-time.After(200 * time.Millisecond):
		}
	}
}

func (h host) awaitFill(ctx context.Context, name string) error {
	return rig.Poll(ctx, "the fill", 100*time.Millisecond, bootLimit, func() (bool, error) {
		v, err := h.Client().Volume(ctx, name)
		return !v.NeedsStore, err
	})
}
