package main

import (
	"context"
	"fmt"
	"time"

	"vhost-dedup/internal/size"
	"vhost-dedup/tools/rig"
)

// scale shows what starts and commands cost on the large pool, on the host's disk.
func (b *bench) scale(ctx context.Context) (rows []row, err error) {
	dir, err := b.currentPool(ctx)
	if err != nil {
		return nil, err
	}
	err = b.onHost(ctx, ourName, func(r *testHost) (err error) {
		if b.large.current == "" { // this is the last part, and a copy may not fit
			err = r.usePool(dir, b.large.memoryFlag())
		} else {
			err = b.copyPool(ctx, r, dir)
		}
		if err != nil {
			return err
		}
		if err := b.startLarge(ctx, r); err != nil {
			return err
		}
		if err := r.dropCaches(); err != nil {
			return err
		}
		taken, err := r.daemon.HostBytes()
		if err != nil {
			return err
		}
		rows = []row{{
			Name:   fmt.Sprintf("The files of a pool of %s, which is served with %s of memory", &b.large, size.Format(b.large.memoryBytes())),
			Figure: toMiB(taken), Unit: " MiB",
		}}
		for _, c := range b.steps(ctx, r) {
			measured, err := r.measureStep(ctx, c)
			if err != nil {
				return fmt.Errorf("%s: %w", c.name, err)
			}
			rows = append(rows, measured...)
		}
		return nil
	})
	return rows, err
}

// A step returns how long it kept a user or a guest waiting.
type step struct {
	name string
	do   func() (seconds float64, err error)
}

func (b *bench) steps(ctx context.Context, r *testHost) []step {
	run := func(args ...string) error {
		_, err := r.daemon.Run(ctx, args...)
		return err
	}
	timed := func(args ...string) func() (float64, error) {
		return func() (float64, error) { return rig.Timed(func() error { return run(args...) }) }
	}
	r.daemon.Env = []string{"VHOST_DEDUP_STORE=" + r.Path("store"), "VHOST_DEDUP_STORE_KEY_FILE=" + r.Path("key")}
	each := size.Format(b.large.bytes() / fillVolumes)
	return []step{
		{"Start", func() (float64, error) { return rig.Timed(func() error { return r.daemon.Start(ctx) }) }},
		{"Kill under random writes", func() (float64, error) {
			pauses, err := r.restartAfter(ctx, []volume{b.large.fillVolume(0)}, r.daemon.Kill, b.hostLoad()/3)
			r.disconnect()
			return pauseRow("", 0, pauses).Figure, err
		}},
		{"Clone " + each, timed("volume", "clone", fillName(1), "clone")},
		{"Scrub", timed("scrub")},
		{"Push " + each, func() (float64, error) {
			if err := run("store", "init"); err != nil {
				return 0, err
			}
			return timed("volume", "push", fillName(2))()
		}},
		{"Delete " + each, timed("volume", "delete", fillName(3))},
	}
}

// measureStep counts until the daemon is at rest again. If the step replaces the
// daemon, the bytes and the memory are those of the new one.
func (r *testHost) measureStep(ctx context.Context, c step) (rows []row, err error) {
	var before rig.IO
	process := r.daemon.Process()
	if process != nil {
		if err := rig.ResetPeak(process.PID()); err != nil {
			return nil, err
		}
		if before, err = rig.IOOf(process.PID()); err != nil {
			return nil, err
		}
	}
	waited, err := c.do()
	if err != nil {
		return nil, err
	}
	done := time.Now()
	rested, err := r.settle(ctx)
	if err != nil {
		return nil, err
	}
	if r.daemon.Process() != process {
		before = rig.IO{}
	}
	after, err := rig.IOOf(r.daemon.PID())
	if err != nil {
		return nil, err
	}
	memory, err := rig.MemoryOf(r.daemon.PID())
	return []row{
		{Name: c.name + ": the wait", Figure: waited, Unit: " s"},
		{Name: c.name + ": work in the background after that", Figure: rested.Sub(done).Round(100 * time.Millisecond).Seconds(), Unit: " s"},
		{Name: c.name + ": read", Figure: toMiB(after.Read - before.Read), Unit: " MiB"},
		{Name: c.name + ": the daemon's peak memory", Figure: toMiB(memory.Peak), Unit: " MiB"},
	}, err
}
