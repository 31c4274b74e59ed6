package e2e

import (
	"sync/atomic"
	"testing"
	"time"

	"vhost-dedup/internal/testkit/frontend"
	"vhost-dedup/internal/testkit/pattern"
	"vhost-dedup/internal/testkit/workload"
)

// sources counts a read's blocks by where they came from.
type sources struct{ borrowed, cached, disk int64 }

// readOnce has a new guest read each block of a volume, and leave. It goes from
// the last block to the first, which the host cache does not take for a scan.
func (r rig) readOnce(name string, content []pattern.ID) sources {
	r.Helper()
	const together = 16
	before := r.stats()
	v := r.attach(name, content, frontend.Options{})
	for end := len(content); end > 0; end -= together {
		_, err := v.Run(workload.Job{Blocks: together, Start: end - together, End: end})
		r.must(err)
	}
	v.Close()
	r.awaitGuests(before.Guests)
	after := r.stats()
	return sources{
		after.BlocksReadBorrowed - before.BlocksReadBorrowed, after.BlocksReadCached - before.BlocksReadCached,
		after.BlocksReadDisk - before.BlocksReadDisk,
	}
}

// expectCold requires a read to get no more from memory than it read ahead itself.
func (r rig) expectCold(when, name string, content []pattern.ID) {
	r.Helper()
	before := r.stats()
	got := r.readOnce(name, content)
	ahead := r.stats().BlocksReadAhead - before.BlocksReadAhead
	if got.borrowed != 0 || got.cached > ahead || got.disk+got.cached != int64(len(content)) {
		r.Errorf("%s: %+v with %d read ahead; want all %d blocks from the disk", when, got, ahead, len(content))
	}
}

func (r rig) expectSources(when, name string, content []pattern.ID, want sources) {
	r.Helper()
	if got := r.readOnce(name, content); got != want {
		r.Errorf("%s: %+v, want %+v", when, got, want)
	}
}

func TestHostCacheHoldsWhatNoGuestDoes(t *testing.T) {
	r := newRig(t)
	content := r.twins(4*workload.MiB, "first", "second")
	r.expectCold("the first read", "first", content)
	r.expectSources("after that guest left", "second", content, sources{cached: int64(len(content))})
	if stats := r.stats(); stats.Volumes[1].BlocksReadCached != int64(len(content)) || stats.HostCacheUsedBytes < int64(len(content))*blockSize {
		t.Errorf("the daemon says %+v", stats)
	}

	r.daemon.Flags = borrowingAlone
	r.must(r.daemon.Restart(t.Context()))
	for range 2 {
		r.expectSources("with no host cache", "first", content, sources{disk: int64(len(content))})
	}
}

func TestFullHostCacheDoesNotStopBorrowing(t *testing.T) {
	r := newRig(t, "--host-cache", "4M")
	content := r.twins(2*workload.MiB, "lender", "reader")
	other := r.twins(16*workload.MiB, "other")
	r.lend("lender", content, frontend.Options{})
	for range 2 {
		r.readOnce("other", other)
	}
	if stats := r.stats(); stats.HostCacheBytes == 0 || stats.HostCacheBytes > 4<<20 || stats.HostCacheUsedBytes < stats.HostCacheBytes*9/10 {
		t.Fatalf("the host cache holds %d of %d bytes", stats.HostCacheUsedBytes, stats.HostCacheBytes)
	}
	r.expectSources("with the host cache full", "reader", content, sources{borrowed: int64(len(content))})
}

func TestPrivateVolumesShareNoHostCache(t *testing.T) {
	for _, order := range [][]string{{"public", "private", "secret"}, {"private", "secret", "public"}} {
		t.Run(order[0]+" reads first", func(t *testing.T) {
			r := newRig(t)
			content := r.twins(2*workload.MiB, order...)
			r.cli("volume", "set", "private", "--private")
			r.cli("volume", "set", "secret", "--private")
			for _, name := range order {
				r.expectCold("the first read of "+name, name, content)
			}
			for _, name := range order {
				r.expectSources("the second read of "+name, name, content, sources{cached: int64(len(content))})
			}
		})
	}
}

func TestResidentMemoryStaysWithinTheBudget(t *testing.T) {
	const (
		budget = 32 << 20
		// The idle daemon takes 5 MiB, and Go's heap up to 13 with its garbage.
		overhead = 28 << 20
		blocks   = 8 * budget / blockSize
	)
	r := newRig(t, "--memory", "32M")
	r.must(r.daemon.UsePlainBuild())
	r.must(r.daemon.Restart(t.Context()))
	idle := r.stats().ResidentBytes
	var peak atomic.Int64
	stop := r.background(func(func() bool) error {
		stats, err := r.client().Stats(t.Context())
		peak.Store(max(peak.Load(), stats.ResidentBytes))
		time.Sleep(10 * time.Millisecond)
		return err
	})
	v := r.create("disk", blocks, frontend.Options{})
	r.must(v.Fill(compressible))
	readAtRandom := func() {
		_, err := v.Run(workload.Job{Random: true, Blocks: 8, Depth: 16})
		r.must(err)
	}
	readAtRandom()
	r.cli("compact")
	readAtRandom()
	r.must(v.Verify())
	stop()

	stats := r.stats()
	t.Logf("resident memory went from %d to a peak of %d KiB, with %d KiB in the host cache", idle>>10, peak.Load()>>10, stats.HostCacheUsedBytes>>10)
	if stats.BlocksCompacted < blocks || stats.HostCacheUsedBytes < budget/4 {
		t.Errorf("the budget was not put to the test: %+v", stats)
	}
	if peak.Load() > budget+overhead {
		t.Errorf("want at most %d KiB", (budget+overhead)>>10)
	}
}
