package main

import (
	"context"
	"fmt"
	"time"

	"vhost-dedup/internal/testkit/testbed"
	"vhost-dedup/tools/rig"
)

// The parts here replace the large pool's daemon under random writes all over it.

// killShares are the shares of --load after which the daemon is killed. They differ,
// since a pause depends on how long ago the last checkpoint was.
var killShares = []float64{0.1, 0.3, 0.6}

// restartAfter runs a load, calls end and starts the daemon again after each of
// delays, and returns the pauses. The new daemon finds the host's page cache cold.
func (r *testHost) restartAfter(ctx context.Context, volumes []volume, end func() error, delays ...time.Duration) ([]sample, error) {
	return r.replaceAfter(ctx, volumes, func() error {
		if err := end(); err != nil {
			return err
		}
		return rig.UncacheClean(r.daemon.Pool)
	}, delays...)
}

// replaceAfter is restartAfter with the page cache as end leaves it.
func (r *testHost) replaceAfter(ctx context.Context, volumes []volume, end func() error, delays ...time.Duration) (pauses []sample, err error) {
	disks, err := r.attachAll(volumes)
	if err != nil {
		return nil, err
	}
	l, err := underLoad(ctx, disks, randomWritesTo(len(disks)), func(l *load) error {
		for _, delay := range delays {
			if err := rig.Sleep(ctx, delay); err != nil {
				return err
			}
			var pause time.Duration
			s, err := r.measure(ctx, func() (err error) {
				pause, err = l.pause(ctx, func() error { return r.replaceDaemon(ctx, end) })
				return err
			})
			if err != nil {
				return err
			}
			s.Name, s.Counted = fmt.Sprintf("after %.0f s of writes", delay.Seconds()), counters{}
			pauses = append(pauses, s.with(pause.Seconds(), "s"))
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	if r.disk == nil {
		return pauses, l.verifyWrites(ctx)
	}
	return pauses, r.disk.Unthrottled(func() error { return l.verifyWrites(ctx) })
}

func (r *testHost) replaceDaemon(ctx context.Context, end func() error) error {
	if err := end(); err != nil {
		return err
	}
	return r.daemon.Start(ctx)
}

func pauseRow(name string, goal float64, pauses []sample) row {
	longest := row{Name: name, Unit: " s", AtMost: goal, Samples: pauses}
	for _, pause := range pauses {
		longest.Figure = max(longest.Figure, pause.Value)
	}
	return longest
}

func (b *bench) killUnderLoad(ctx context.Context, r *testHost, load time.Duration) ([]sample, error) {
	if err := r.startCold(ctx, atRest); err != nil {
		return nil, err
	}
	var delays []time.Duration
	for _, share := range killShares {
		delays = append(delays, time.Duration(share*float64(load)))
	}
	return r.restartAfter(ctx, b.large.fillVolumes(), r.daemon.Kill, delays...)
}

func (b *bench) largeKill(ctx context.Context) ([]row, error) {
	var pauses []sample
	err := b.onLarge(ctx, nil, func(r *testHost) (err error) {
		pauses, err = b.killUnderLoad(ctx, r, b.large.load)
		return err
	})
	return []row{pauseRow(fmt.Sprintf("The longest pause of a kill under random writes all over %s", &b.large), 3, pauses)}, err
}

// hostLoad is shorter than --load: the host's disk takes gigabytes of writes in that time.
func (b *bench) hostLoad() time.Duration { return b.large.load / 6 }

func (b *bench) largeKillOnHost(ctx context.Context) ([]row, error) {
	dir, err := b.currentPool(ctx)
	if err != nil {
		return nil, err
	}
	var pauses []sample
	err = b.onHost(ctx, ourName, func(r *testHost) (err error) {
		if err := b.copyPool(ctx, r, dir); err != nil {
			return err
		}
		if err := b.startLarge(ctx, r); err != nil {
			return err
		}
		pauses, err = b.killUnderLoad(ctx, r, b.hostLoad())
		return err
	})
	return []row{pauseRow(fmt.Sprintf("The longest pause of a kill under random writes all over %s, on the host's disk", &b.large), 1, pauses)}, err
}

// upgradeDelay is how long the last release is under load before it is replaced.
const upgradeDelay = 5 * time.Second

// largeUpgrade replaces the last release by the program under test. The pause includes
// what the release takes to stop.
func (b *bench) largeUpgrade(ctx context.Context) (rows []row, err error) {
	release, err := testbed.Release(testbed.Format2, "vhost-dedup")
	if err != nil {
		return nil, err
	}
	dir, err := b.large.place(b.large.released, "released")
	if err != nil {
		return nil, err
	}
	if err := b.ensurePool(ctx, dir, release); err != nil {
		return nil, err
	}
	for _, how := range []struct {
		name string
		end  func(*testbed.Daemon) error
		warm bool // the page cache stays as the release has left it
	}{{"killed, with its page cache left", (*testbed.Daemon).Kill, true}, {"stopped", (*testbed.Daemon).Stop, false}, {"killed", (*testbed.Daemon).Kill, false}} {
		var current string
		prepare := func(r *testHost) error {
			if err := b.copyPool(ctx, r, dir); err != nil {
				return err
			}
			current = r.daemon.Use(release)
			return nil
		}
		measure := func(r *testHost) error {
			if err := b.startLarge(ctx, r); err != nil {
				return err
			}
			r.daemon.Use(current) // from the next start on
			var ending, uncaching sample
			pauses, err := r.replaceAfter(ctx, b.large.fillVolumes(), func() (err error) {
				if ending.Seconds, err = rig.Timed(func() error { return how.end(r.daemon.Daemon) }); err == nil && !how.warm {
					uncaching.Seconds, err = rig.Timed(func() error { return rig.UncacheClean(r.daemon.Pool) })
				}
				return err
			}, upgradeDelay)
			name := fmt.Sprintf("The pause of an upgrade of %s under random writes, from a daemon that is %s", &b.large, how.name)
			if r.disk == nil {
				name += ", on the host's disk"
			}
			pause := pauseRow(name, 2, pauses)
			ending.Name, uncaching.Name = "of which the old daemon took to end", "of which it took to drop the page cache"
			pause.Samples = append(pause.Samples, ending.with(ending.Seconds, "s"), uncaching.with(uncaching.Seconds, "s"))
			rows = append(rows, pause)
			return err
		}
		if err := b.onHDDOfSize(ctx, ourName, b.largeDiskSize(), prepare, measure); err != nil {
			return nil, err
		}
		if how.warm { // it matters where pages take seeks
			continue
		}
		err := b.onHost(ctx, ourName, func(r *testHost) error {
			if err := prepare(r); err != nil {
				return err
			}
			if err := r.dropCaches(); err != nil {
				return err
			}
			return measure(r)
		})
		if err != nil {
			return nil, err
		}
	}
	return rows, nil
}
