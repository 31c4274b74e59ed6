package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/minio/minio-go/v7"
	"golang.org/x/sync/errgroup"

	"vhost-dedup/internal/size"
	"vhost-dedup/internal/testkit/ceph"
	"vhost-dedup/internal/testkit/guest"
	"vhost-dedup/tools/rig"
)

const (
	debianName = "debian"
	latency    = 20 * time.Millisecond
	// bootLimit turns a guest or a fill that hangs into an error.
	bootLimit = 20 * time.Minute
)

// pushInstall pushes one of the Debian servers from a pool of its own, and returns
// the bytes of it that hold data.
func (b *bench) pushInstall(ctx context.Context, install int, name string) (int64, error) {
	disks, err := guest.ServerDisks(ctx)
	if err != nil {
		return 0, err
	}
	h, err := b.newHost(ctx, debianName, b.cluster.Addr)
	if err != nil {
		return 0, err
	}
	if !b.debian {
		b.debian, err = true, h.initStore(ctx)
	}
	if err = errors.Join(err, h.Volume(ctx, "import", name, disks[install]), h.Volume(ctx, "push", name)); err != nil {
		return 0, err
	}
	stats, err := h.Stats(ctx)
	return stats.LogicalBlocks * blockSize, errors.Join(err, h.Destroy())
}

// usage is as the gateway lists it.
func (b *bench) usage(ctx context.Context) (bytes, objects int64, err error) {
	client, err := b.cluster.Client()
	if err != nil {
		return 0, 0, err
	}
	for object := range client.ListObjectsIter(ctx, ceph.Bucket, minio.ListObjectsOptions{Prefix: debianName + "/", Recursive: true}) {
		bytes, objects, err = bytes+object.Size, objects+1, errors.Join(err, object.Err)
	}
	return bytes, objects, err
}

func (b *bench) space(ctx context.Context) error {
	data, err := b.pushInstall(ctx, 0, debianName)
	if err != nil {
		return err
	}
	one, objects, err := b.usage(ctx)
	if err != nil {
		return err
	}
	rig.Linef("A Debian disk of %s takes %s (goal 330 MiB) in %d objects (goal 100)", size.Format(data), size.Format(one), objects)
	if _, err := b.pushInstall(ctx, 1, "separate"); err != nil {
		return err
	}
	two, _, err := b.usage(ctx)
	if err != nil {
		return err
	}
	rig.Linef("A separate install adds %s, %.1f%% of that (goal 12.5%%)", size.Format(two-one), 100*float64(two-one)/float64(one))
	return require(one < 330*mib && objects < 100 && two-one < one/8)
}

// onRemoteHost gives work a new host, to which the store answers each request late.
func (b *bench) onRemoteHost(ctx context.Context, work func(host) error) error {
	if !b.debian {
		if _, err := b.pushInstall(ctx, 0, debianName); err != nil {
			return err
		}
	}
	b.proxy.SetLatency(latency)
	defer b.proxy.SetLatency(0)
	h, err := b.newHost(ctx, debianName, b.proxy.Addr())
	if err != nil {
		return err
	}
	return errors.Join(work(h), h.Destroy())
}

// bootClones pulls the disk lazily if the host lacks it, and returns the seconds
// from then until n new clones have booted.
func (b *bench) bootClones(ctx context.Context, h host, prefix string, n int) (float64, error) {
	if _, err := h.Client().Volume(ctx, debianName); err != nil {
		if err := h.Volume(ctx, "pull", debianName, "--lazy"); err != nil {
			return 0, err
		}
	}
	ctx, cancel := context.WithTimeout(ctx, bootLimit)
	defer cancel()
	boot := func(ctx context.Context, i int) error {
		name := fmt.Sprint(prefix, i)
		if err := h.Volume(ctx, "clone", debianName, name); err != nil {
			return err
		}
		vm, err := b.bed.Boot(ctx, guest.Config{Firmware: guest.SeaBIOS, MemoryMiB: 384, Disks: []string{h.Socket(name)}})
		if err == nil {
			vm.Kill()
		}
		return err
	}
	return rig.Timed(func() error { return rig.Together(ctx, n, boot) })
}

// boot compares with a boot on the same pool, once that is filled and restarted.
func (b *bench) boot(ctx context.Context) error {
	var lazy, local []float64
	for range b.rounds {
		err := b.onRemoteHost(ctx, func(h host) error {
			seconds, err := b.bootClones(ctx, h, "lazy", 1)
			lazy = append(lazy, seconds)
			if err = errors.Join(err, h.awaitFill(ctx, debianName), h.Restart(ctx)); err != nil {
				return err
			}
			seconds, err = b.bootClones(ctx, h, "local", 1)
			local = append(local, seconds)
			return err
		})
		if err != nil {
			return err
		}
	}
	median := func(seconds []float64) float64 {
		return rig.Percentile(seconds, 50, func(s float64) float64 { return s })
	}
	rig.Linef("Boot with %v added: %.1f s, %.2f times the local %.1f s (goal 1.5)", latency, median(lazy), median(lazy)/median(local), median(local))
	return nil
}

// clones counts until the volume is filled in, since the fill runs meanwhile.
// Nothing is downloaded after that, so the guests need not finish booting.
func (b *bench) clones(ctx context.Context) error {
	downloaded := map[int]int64{}
	for _, n := range []int{1, 10} {
		err := b.onRemoteHost(ctx, func(h host) error {
			before := b.proxy.Counts()
			err := b.bootUntilFilled(ctx, h, n)
			downloaded[n] = b.proxy.Counts().Downloaded - before.Downloaded
			return err
		})
		if err != nil {
			return err
		}
	}
	rig.Linef("Ten clones download %s, %.2f times the %s of one (goal 1.1)",
		size.Format(downloaded[10]), float64(downloaded[10])/float64(downloaded[1]), size.Format(downloaded[1]))
	return require(downloaded[10] <= downloaded[1]*11/10)
}

var errFilled = errors.New("the volume is filled in")

func (b *bench) bootUntilFilled(ctx context.Context, h host, n int) error {
	if err := h.Volume(ctx, "pull", debianName, "--lazy"); err != nil {
		return err
	}
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return cmp.Or(h.awaitFill(ctx, debianName), errFilled) })
	group.Go(func() error {
		_, err := b.bootClones(ctx, h, "clone", n)
		return err
	})
	if err := group.Wait(); !errors.Is(err, errFilled) {
		return err
	}
	stats, err := h.Stats(context.WithoutCancel(ctx))
	rig.Linef("Clones: %d; blocks that their guests waited for: %d", n, stats.BlocksReadRemote)
	return err
}
