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

func (b *bench) routeToDirectory(h host, dir string) {
	h.Env = []string{"VHOST_DEDUP_STORE=" + dir, "VHOST_DEDUP_STORE_KEY_FILE=" + b.keyFile}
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
	seconds            float64
	daemonCPU, cephCPU float64 // in seconds
	peakMiB            int     // of the daemon's own memory
}

func cpuSeconds(pids []int) (seconds float64, err error) {
	for _, pid := range pids {
		used, errUsed := experiment.CPUTime(pid)
		seconds, err = seconds+used.Seconds(), errors.Join(err, errUsed)
	}
	return seconds, err
}

func (b *bench) measure(ctx context.Context, h host, args []string) (transfer, error) {
	daemonBefore, err1 := cpuSeconds(h.PIDs())
	cephBefore, err2 := cpuSeconds(b.cluster.PIDs())
	t, err := h.watch(ctx, args)
	daemonAfter, err3 := cpuSeconds(h.PIDs())
	cephAfter, err4 := cpuSeconds(b.cluster.PIDs())
	t.daemonCPU, t.cephCPU = daemonAfter-daemonBefore, cephAfter-cephBefore
	return t, errors.Join(err, err1, err2, err3, err4)
}

// watch times a command, and samples the memory meanwhile.
func (h host) watch(ctx context.Context, args []string) (t transfer, err error) {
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
