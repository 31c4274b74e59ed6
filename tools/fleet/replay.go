package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"sync"
	"time"

	"vhost-dedup/internal/base/backoff"
	"vhost-dedup/internal/testkit/blocktrace"
	"vhost-dedup/internal/testkit/frontend"
	"vhost-dedup/internal/testkit/guest"
	"vhost-dedup/internal/testkit/testbed"
	"vhost-dedup/tools/rig"
)

const (
	// startInterval is the mean time between the starts of two VMs.
	startInterval = 500 * time.Millisecond
	// thinkTime is what a VM's processor adds to its boot and work. The recorded
	// pauses are an emulator's, so only their proportions are kept.
	thinkTime = 10 * time.Second
	// guestPages is the RAM for all VMs' page caches.
	guestPages = 7 << 30
)

// pageCaches are the bytes that VMs keep of what they have read and written: the most for the
// first to start, as far as guestPages lasts, and the least for the others.
type pageCaches struct{ least, most int }

var (
	// lending has as its most all that a recorded guest has kept.
	lending = pageCaches{least: 64 * mib, most: 256 * mib}
	// notLending only holds the requests in flight, for servers that borrow nothing.
	notLending = pageCaches{least: 8 * mib, most: 8 * mib}
)

// of returns the page cache of the VM that has a turn among some.
func (c pageCaches) of(turn, vms int) int {
	if (turn+1)*(c.most-c.least)+vms*c.least <= guestPages {
		return c.most
	}
	return c.least
}

// A replay is recorded Debian servers, to be played as some number of VMs.
type replay struct {
	*blocktrace.Fleet
	images []*blocktrace.Image
	vms    int
}

// withReplay records the guests of a kind of fleet, unless their traces are cached.
func (b *bench) withReplay(ctx context.Context, k kind, use func(replay) ([]row, error)) ([]row, error) {
	if b.vms < 1 {
		return nil, fmt.Errorf("--vms is %d, and must be at least 1", b.vms)
	}
	disks, err := guest.ServerDisks(ctx)
	if err != nil {
		return nil, err
	}
	p := replay{vms: b.vms}
	for _, disk := range disks[:k.images] {
		image, err := blocktrace.OpenImage(disk)
		if err != nil {
			return nil, err
		}
		defer image.Close()
		p.images = append(p.images, image)
	}
	guests := make([]blocktrace.Guest, max(k.images, 2)) // it takes two to tell what guests write alike
	recording, cancel := context.WithTimeout(ctx, fleetLimit)
	defer cancel()
	err = rig.Together(recording, len(guests), func(ctx context.Context, i int) (err error) {
		g := &guests[i]
		g.Image = p.images[i%k.images]
		g.Trace, err = blocktrace.Recording{Disk: g.Image.Path, MemoryMiB: serverMiB, Script: serverWork, Take: i / k.images}.Trace(ctx)
		return err
	})
	if err != nil {
		return nil, err
	}
	for _, g := range guests {
		reads, writes := g.Trace.Summary(frontend.Read), g.Trace.Summary(frontend.Write)
		rig.Linef("A recorded guest: %d reads of %.0f MiB, %d writes of %.1f MiB, %d flushes",
			reads.Requests, toMiB(reads.Bytes), writes.Requests, toMiB(writes.Bytes), g.Trace.Summary(frontend.Flush).Requests)
	}
	p.Fleet = blocktrace.NewFleet(guests...)
	return use(p)
}

// players are the VMs of a replay on one server. They stay attached, with their pages, until
// the host disconnects them.
type players struct {
	replay
	host   *testHost
	caches pageCaches

	mu    sync.Mutex // guards disks, and the host's release
	disks []*frontend.Disk
}

// play starts the VMs one after another, and returns when all have done their
// work. socket returns where a volume is served.
func (p *players) play(ctx context.Context, socket func(name string) (string, error)) error {
	random := rand.New(rand.NewPCG(uint64(p.vms), 0))
	order, starts := random.Perm(p.vms), make([]time.Duration, p.vms)
	for turn := range starts {
		starts[turn] = time.Duration((float64(turn) + random.Float64()) * float64(startInterval))
	}
	return rig.Together(ctx, p.vms, func(ctx context.Context, turn int) error {
		if err := backoff.Sleep(ctx, starts[turn]); err != nil {
			return err
		}
		path, err := socket(guestName(order[turn]))
		if err != nil {
			return err
		}
		return p.playOne(ctx, order[turn], path, p.caches.of(turn, p.vms))
	})
}

func (p *players) playOne(ctx context.Context, vm int, socket string, pageCache int) error {
	ram, err := frontend.NewRAM(serverMiB * mib)
	if err != nil {
		return err
	}
	disk, err := frontend.Connect(socket, frontend.Options{RAM: ram, QueueSize: blocktrace.QueueSize})
	if err != nil {
		ram.Close()
		return err
	}
	p.mu.Lock()
	p.disks, p.host.release = append(p.disks, disk), append(p.host.release, disk.Close, ram.Close)
	p.mu.Unlock()
	return p.VM(vm).Replay(ctx, disk.Queues[0], ram.Alloc(pageCache), thinkTime)
}

// A poolSetup is how the daemon takes part in a replay.
type poolSetup struct {
	name   string
	caches pageCaches
	// flags is called once the pool is filled.
	flags func(*testHost) ([]string, error)
	// latecomer has one more clone start once the others have finished.
	latecomer bool
}

// A poolReplay is what the daemon took for the fleet, for the latecomer, and to stop with all attached.
type poolReplay struct{ fleet, latecomer, stop sample }

// replayOnPool measures p on the daemon, from before its start.
func (b *bench) replayOnPool(ctx context.Context, p replay, setup poolSetup) (took poolReplay, err error) {
	err = b.onHDD(ctx, setup.name, func(r *testHost) error {
		stored := p
		if setup.latecomer {
			stored.vms++
		}
		if err := stored.fillPool(ctx, r); err != nil {
			return err
		}
		chosen, err := setup.flags(r)
		r.daemon.Flags = append(chosen, r.daemon.Flags...)
		return err
	}, func(r *testHost) (err error) {
		vms := &players{replay: p, host: r, caches: setup.caches}
		if took.fleet, err = vms.playOnDaemon(ctx); err != nil {
			return err
		}
		if setup.latecomer {
			took.latecomer, err = r.measure(ctx, func() error {
				return vms.playOne(ctx, p.vms, r.daemon.Socket(guestName(p.vms)), setup.caches.least)
			})
			if err != nil {
				return err
			}
		}
		took.stop, err = vms.stopDaemon(ctx)
		return err
	})
	return took, err
}

func (p *players) playOnDaemon(ctx context.Context) (sample, error) {
	r := p.host
	s, err := r.measure(ctx, func() error {
		if err := r.daemon.Start(ctx); err != nil {
			return err
		}
		return p.play(ctx, func(name string) (string, error) { return r.daemon.Socket(name), nil })
	})
	if err != nil {
		return s, err
	}
	memory, err := rig.MemoryOf(r.daemon.PID())
	if err != nil {
		return s, err
	}
	return p.conclude(r, s, memory.Private)
}

// stopDaemon has as its value the guests' pause: from the first hang-up until the daemon has exited.
func (p *players) stopDaemon(ctx context.Context) (sample, error) {
	r := p.host
	var pause time.Duration
	s, err := r.measure(ctx, func() error {
		stopped := make(chan error, 1)
		go func() { stopped <- r.daemon.Stop() }()
		errPoll := rig.Poll(ctx, "the daemon to hang up", 5*time.Millisecond, fleetLimit, func() (bool, error) {
			return slices.ContainsFunc(p.disks, func(d *frontend.Disk) bool { return d.Conn().HasHungUp() }), nil
		})
		paused := time.Now()
		err := <-stopped
		pause = time.Since(paused)
		return errors.Join(err, errPoll)
	})
	s.Counted = counters{} // they have gone with the daemon
	return s.with(pause.Seconds(), "s"), err
}

// replayOnPeers measures p on a qemu-storage-daemon for each VM, as each would have a QEMU.
func (b *bench) replayOnPeers(ctx context.Context, p replay, name string, prepare func(*testHost) error, start func(*testHost, string) (*testbed.Peer, error)) (s sample, err error) {
	err = b.onHDD(ctx, name, prepare, func(r *testHost) error {
		s, err = r.measure(ctx, func() error {
			vms := &players{replay: p, host: r, caches: notLending}
			return vms.play(ctx, func(name string) (string, error) {
				peer, err := start(r, r.file(name))
				if err != nil {
					return "", err
				}
				return peer.Socket, nil
			})
		})
		if err != nil {
			return err
		}
		s, err = p.conclude(r, s, 0)
		return err
	})
	return s, err
}

// conclude prints s, and gives it the memory used as its value: private, and
// what the host's page cache holds of r's disk.
func (p replay) conclude(r *testHost, s sample, private int64) (sample, error) {
	rig.Linef("%d VMs on %s: %.1f s of disk time in %.0f s, with %d seeks, %d flushes, %.0f MiB read and %.0f MiB written",
		p.vms, s.Name, s.Disk.Busy.Seconds(), s.Seconds, s.Disk.Seeks, s.Disk.Flushes, toMiB(s.Disk.BytesRead), toMiB(s.Disk.BytesWritten))
	cached, err := rig.CachedBytes(r.disk.Path)
	return s.with(toMiB(private+cached), "MiB"), err
}

func (p replay) asClones() fleet { return fleet{images: []string{p.images[0].Path}, guests: p.vms} }

// fillPool imports each separate install by itself, so that it has a map of its own.
func (p replay) fillPool(ctx context.Context, r *testHost) error {
	if len(p.images) == 1 {
		return defaults.store(ctx, r, p.asClones())
	}
	if err := r.newPool(ctx); err != nil {
		return err
	}
	return p.eachDisk(ctx, r, func(name, disk string) error { return r.daemon.Volume(ctx, "import", name, disk) })
}

// fillRawFiles gives each file its whole size at once, so that it lies in order.
func (p replay) fillRawFiles(ctx context.Context, r *testHost) error {
	return p.eachDisk(ctx, r, func(name, disk string) error {
		return rig.Command(ctx, "qemu-img", "convert", "-f", "raw", "-o", "preallocation=falloc", disk, r.file(name))
	})
}

// eachDisk calls use with a file that is each VM's disk: for one VM of each image at a time.
func (p replay) eachDisk(ctx context.Context, r *testHost, use func(name, disk string) error) error {
	// The first goes alone, so that the content which all share has one disk's order in a pool.
	firstDone := make(chan struct{})
	return rig.Together(ctx, min(len(p.images), p.vms), func(ctx context.Context, first int) error {
		disk := r.Path("disk")
		defer os.Remove(disk)
		if err := rig.Command(ctx, "cp", "--sparse=always", p.images[first].Path, disk); err != nil {
			return err
		}
		if first > 0 {
			select {
			case <-ctx.Done():
				return ctx.Err()
			case <-firstDone:
			}
		}
		for i := first; i < p.vms; i += len(p.images) {
			file, err := os.OpenFile(disk, os.O_WRONLY, 0)
			if err != nil {
				return err
			}
			if err := errors.Join(p.VM(i).Personalize(file), file.Close()); err != nil {
				return err
			}
			if err := use(guestName(i), disk); err != nil {
				return err
			}
			if i == 0 {
				close(firstDone)
			}
		}
		return nil
	})
}
