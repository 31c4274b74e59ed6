package e2e

import (
	"flag"
	"slices"
	"strconv"
	"testing"
	"time"

	"vhost-dedup/internal/control"
	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/ceph"
	"vhost-dedup/internal/testkit/frontend"
	"vhost-dedup/internal/testkit/pattern"
	"vhost-dedup/internal/testkit/testbed"
	"vhost-dedup/internal/testkit/workload"
)

var (
	moveMiB  = flag.Int("move.mib", 10<<10, "size of the volume in BenchmarkMovePause, all of it distinct data")
	moveIOPS = flag.Int("move.iops", 2000, "random writes of 4 KiB that its guest makes each second")
)

// BenchmarkMovePause times a disk from its source's stop until its target has read
// and written. No RAM is sent meanwhile, which would hide part of that time.
// Each round moves on one pool, to the other, on that one, and back.
func BenchmarkMovePause(b *testing.B) {
	const copying = 3 * time.Second // of RAM, with logging on
	ctx, bed, blocks := b.Context(), testbed.ForTest(b), *moveMiB*workload.MiB
	cluster := ceph.ForTest(b, ceph.Config{DiskBytes: 2*int64(blocks)*blockSize + 4<<30})
	env := append(cluster.Env(cluster.Addr), "VHOST_DEDUP_STORE=s3://"+ceph.Bucket+"/vms", "VHOST_DEDUP_STORE_KEY_FILE="+bed.Path("key"))
	here, there := assert.Must(bed.StartDaemon(ctx)), assert.Must(bed.StartDaemon(ctx))
	here.Env, there.Env = env, env
	assert.Must(here.Run(ctx, "store", "init"))
	socket := assert.Must(here.CreateVolume(ctx, "disk", int64(blocks)*blockSize))
	v := assert.Must(workload.Connect(socket, make([]pattern.ID, blocks), frontend.Options{}))
	defer func() { v.Close() }()
	assert.OK(b, v.Fill(nil))
	assert.Must(here.Run(ctx, "volume", "send", "disk"))
	assert.Must(there.Run(ctx, "volume", "receive", "disk"))
	for _, d := range []*testbed.Daemon{here, there} {
		assert.Must(d.Run(ctx, "volume", "set", "disk", "--iops", strconv.Itoa(*moveIOPS)))
	}

	move := func(to *testbed.Daemon) float64 {
		target := assert.Must(workload.Connect(to.Socket("disk"), nil, frontend.Options{Stopped: true}))
		target.Buffer(0)
		assert.OK(b, v.Log(assert.Must(v.NewLog())))
		assert.Must(v.Run(workload.Job{Write: true, Random: true, Depth: 4, Until: workload.For(copying), Seed: uint64(pattern.New())}))
		began := time.Now()
		assert.OK(b, v.Pause())
		target.Disk.Load(v.Disk)
		target.Blocks = v.Blocks
		assert.OK(b, target.Resume())
		for _, write := range []bool{false, true} {
			assert.Must(target.Run(workload.Job{Write: write, Random: true, Until: count(1), Seed: uint64(pattern.New())}))
		}
		pause := time.Since(began)
		b.Logf("paused for %v; to another pool: %t", pause.Round(time.Millisecond), to != here)
		v.Close()
		v = target
		for client := control.NewClient(to.RunPath("control")); assert.Must(client.Volume(ctx, "disk")).NeedsStore; {
			time.Sleep(100 * time.Millisecond)
		}
		return float64(pause.Microseconds()) / 1000
	}
	var onePool, twoPools []float64
	for b.Loop() {
		for range 2 {
			onePool = append(onePool, move(here))
			assert.Must(here.Run(ctx, "volume", "send", "disk"))
			twoPools = append(twoPools, move(there))
			here, there = there, here
		}
	}
	assert.Must(here.Run(ctx, "volume", "set", "disk", "--iops", "0"))
	assert.OK(b, v.Verify())
	b.ReportMetric(slices.Min(onePool), "least-ms-one-pool")
	b.ReportMetric(slices.Max(twoPools), "most-ms-two-pools")
}
