package main

import (
	"context"
	"errors"
	"os"
	"time"

	"vhost-dedup/internal/control"
	"vhost-dedup/internal/testkit/ceph"
	"vhost-dedup/internal/testkit/testbed"
	"vhost-dedup/tools/experiment"
)

// A host is a running daemon with a new pool.
type host struct{ *testbed.Daemon }

// newHost leads it to the store under a prefix, by way of an address.
func (b *bench) newHost(ctx context.Context, prefix, addr string) (host, error) {
	d, err := b.bed.StartDaemon(ctx, b.serveFlags...)
	h := host{d}
	if err == nil {
		b.route(h, prefix, addr)
	}
	return h, err
}

func (b *bench) route(h host, prefix, addr string) {
	h.Env = append(b.cluster.Env(addr), "VHOST_DEDUP_STORE=s3://"+ceph.Bucket+"/"+prefix, "VHOST_DEDUP_STORE_KEY_FILE="+b.keyFile)
}

// do runs commands until one fails.
func (h host) do(ctx context.Context, commands ...[]string) error {
	for _, args := range commands {
		if _, err := h.Run(ctx, args...); err != nil {
			return err
		}
	}
	return nil
}

func volume(args ...string) []string { return append([]string{"volume"}, args...) }

func (h host) client() control.Client { return control.NewClient(h.RunPath("control")) }

// discard frees the disk for the next host.
func (h host) discard() error { return errors.Join(h.Stop(), os.RemoveAll(h.Pool)) }

// A transfer is what one command cost.
type transfer struct {
	seconds float64
	peakMiB int // of the daemon's own memory
}

func (h host) measure(ctx context.Context, args []string) (t transfer, err error) {
	done := make(chan error)
	go func() {
		var err error
		t.seconds, err = timed(func() error { return h.do(ctx, args) })
		done <- err
	}()
	for {
		now, sampleErr := experiment.PrivateMiB(h.PIDs())
		t.peakMiB = max(t.peakMiB, now)
		select {
		case err := <-done:
			return t, errors.Join(err, sampleErr)
		case <-time.After(200 * time.Millisecond):
		}
	}
}

func (h host) awaitFill(ctx context.Context, name string) error {
	for {
		if v, err := h.client().Volume(ctx, name); err != nil || !v.NeedsStore {
			return err
		}
		time.Sleep(100 * time.Millisecond)
	}
}
