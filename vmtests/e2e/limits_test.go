package e2e

import (
	"fmt"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/frontend"
	"vhost-dedup/internal/testkit/pattern"
	"vhost-dedup/internal/testkit/testbed"
	"vhost-dedup/internal/testkit/workload"
)

// At this limit the guest's reads would take half an hour.
func TestLimitedGuestHoldsUpNeitherAnotherNorARestart(t *testing.T) {
	const blocks = 128 * workload.MiB
	r := newRig(t)
	slow, other := r.create("slow", blocks, frontend.Options{Reconnect: true}), r.create("other", workload.MiB, frontend.Options{})
	r.cli("volume", "set", "slow", "--bandwidth", "64K")
	var ended atomic.Bool
	r.background(func(stopping func() bool) error {
		_, err := slow.Run(workload.Job{Blocks: workload.MiB / 16, Depth: 32, Until: func(issued int) bool { return issued == 2048 || stopping() }})
		ended.Store(true)
		return err
	})
	// The second read goes on only when the timer wakes the event loop.
	reads := func() int64 { return r.stats().Volumes[1].Reads.Count }
	r.eventually("the guest is being served", func() bool { return reads() >= 2 })
	r.must(other.Fill(nil))
	r.must(other.Verify())

	r.must(r.daemon.Restart(t.Context()))
	r.eventually("the guest is back", func() bool { return reads() >= 1 })
	assert.True(t, "the limit holds after a restart", !ended.Load() && reads() < 1000)
	r.cli("volume", "set", "slow", "--bandwidth", "0")
	r.eventually("the guest has finished", ended.Load)
}

// BenchmarkLimits reports how near a guest comes to its limit, and the latency of
// a neighbour's reads meanwhile and with that guest idle. Run it with -benchtime 1x.
func BenchmarkLimits(b *testing.B) {
	const blocks, period = 64 * workload.MiB, 3 * time.Second
	daemon := assert.Must(testbed.ForTest(b).StartDaemon(b.Context(), "--cache", "off", "--compression", "off"))
	connect := func(name string) *workload.Volume {
		socket := assert.Must(daemon.CreateVolume(b.Context(), name, blocks*blockSize))
		v := assert.Must(workload.Connect(socket, make([]pattern.ID, blocks), frontend.Options{}))
		b.Cleanup(v.Close)
		assert.OK(b, v.Fill(nil))
		return v
	}
	limited, neighbour := connect("limited"), connect("neighbour")
	reportLatency := func(b *testing.B) {
		var times []time.Duration
		assert.Must(neighbour.Run(workload.Job{Random: true, Until: workload.For(period), Latency: func(d time.Duration) { times = append(times, d) }}))
		slices.Sort(times)
		b.ReportMetric(float64(len(times))/period.Seconds(), "neighbour-IOPS")
		b.ReportMetric(float64(times[len(times)/2].Microseconds()), "neighbour-p50-µs")
		b.ReportMetric(float64(times[len(times)*99/100].Microseconds()), "neighbour-p99-µs")
	}
	b.Run("idle", reportLatency)
	for _, test := range []struct {
		iops, bandwidth int
		job             workload.Job
	}{
		{100, 0, workload.Job{Random: true, Depth: 32}},
		{500, 0, workload.Job{Random: true}},
		{5000, 0, workload.Job{Random: true, Depth: 32, Write: true}},
		{0, 10 << 20, workload.Job{Blocks: 16, Depth: 8, Write: true}},
		{0, 100 << 20, workload.Job{Blocks: workload.MiB, Depth: 4}},
	} {
		b.Run(fmt.Sprintf("iops=%d,bandwidth=%dM", test.iops, test.bandwidth>>20), func(b *testing.B) {
			assert.Must(daemon.Run(b.Context(), "volume", "set", "limited", "--iops", fmt.Sprint(test.iops), "--bandwidth", fmt.Sprint(test.bandwidth)))
			share := make(chan float64)
			go func() {
				job, began := test.job, time.Now()
				job.Until = workload.For(period)
				rate := float64(assert.Must(limited.Run(job))) / time.Since(began).Seconds()
				share <- rate / float64(test.iops+test.bandwidth/blockSize/max(job.Blocks, 1))
			}()
			reportLatency(b)
			b.ReportMetric(100*<-share, "%-of-limit")
		})
	}
}
