//go:build long

package e2e

import (
	"testing"

	"github.com/prometheus/procfs"

	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/testbed"
)

func TestThousandsOfSnapshotsStayWithinMemory(t *testing.T) {
	const snapshots, mostBytes = 4000, 128 << 20
	t.Parallel()
	r := rig{t, assert.Must(testbed.ForTest(t).NewDaemon("--memory", "64M", "--metrics", "127.0.0.1:0"))}
	r.must(r.daemon.UsePlainBuild())
	r.must(r.daemon.Start(t.Context()))
	checkPeak := func(after string) {
		t.Helper()
		peak := assert.Must(assert.Must(procfs.NewProc(r.daemon.Process().PID())).NewStatus()).VmHWM
		if t.Logf("the peak after %s is %d MiB", after, peak>>20); peak > mostBytes {
			t.Fatalf("that is more than %d MiB", mostBytes>>20)
		}
	}
	r.cli("volume", "create", "source", "1G")
	names := r.snapshots("source", "s", snapshots)
	checkPeak("making them")
	r.must(r.daemon.Restart(t.Context()))
	r.cli("volume", "list", "--exclusive")
	r.cli("stats")
	r.scrapeMetrics()
	checkPeak("a restart, a listing and a scrape")
	r.cli(append([]string{"volume", "delete"}, names...)...)
	checkPeak("deleting them")
}
