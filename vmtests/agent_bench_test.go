package vmtests

import (
	"fmt"
	"math"
	"os"
	"testing"
	"time"

	"vhost-dedup/internal/testkit/guest"
	"vhost-dedup/internal/testkit/testbed"
)

// benchFunctions are the shell functions of BenchmarkAgent. A window prints the
// disk reads a second over so many seconds, and cpu the nanoseconds that the
// agent's threads have run. start returns once the agent's first scan is over, and
// rested once it has stopped tracing.
const benchFunctions = `
sample() { read reads rest </sys/block/vda/stat; read now rest </proc/uptime; now=${now/./}; }
window() { sample; r=$reads t=$now; sleep $1; sample; echo $(((reads - r) * 100 / (now - t))); }
cpu() { n=0; for f in /proc/$pid/task/*/schedstat; do read ns rest <$f; n=$((n + ns)); done; echo $n; }
start() {
	: >/tmp/log; vhost-dedup-agent --files=false 2>/tmp/log >&2 & pid=$!
	until grep -q ': connected' /tmp/log; do sleep 0.2; done
	until a=$(cpu); sleep 0.4; test $(($(cpu) - a)) -lt 40000000; do :; done
}
rested() { while ls -l /proc/$pid/fd 2>&1 | grep -q bpf-prog; do sleep 1; done; }
stop() { kill -KILL $pid; wait $pid 2>/dev/null || true; }
`

// BenchmarkAgent measures what the agent costs a guest that gains nothing from
// it: three fio jobs make buffered 4 KiB random reads of unique data on the
// host's disk, with the daemon's defaults. A guest's speed drifts by more than
// that cost, so fio never stops, and each iteration compares a window with the
// agent to the windows before and after it. Use -benchtime 20x or more.
func BenchmarkAgent(b *testing.B) {
	const (
		job          = "--name=job --directory=/mnt --numjobs=3 --size=100M "
		busySeconds  = 2
		quietSeconds = 10
	)
	ctx, bed := b.Context(), testbed.ForTest(b)
	must := func(err error) {
		b.Helper()
		if err != nil {
			b.Fatal(err)
		}
	}
	daemon, err := bed.StartDaemon(ctx)
	must(err)
	disk, err := daemon.CreateVolume(ctx, "disk", 512*mib)
	must(err)
	bridge, err := daemon.StartBridge(ctx, "disk")
	must(err)
	files, err := bed.AgentFiles()
	must(err)
	vm, err := bed.Boot(ctx, guest.Config{Disks: []string{disk}, Vsock: bridge, Files: files, Tools: []guest.Tool{guest.Fio, guest.Ext4}})
	must(err)
	run := func(script string, results ...any) {
		b.Helper()
		out, err := vm.Run(ctx, benchFunctions+script)
		must(err)
		_, err = fmt.Sscan(out, results...)
		must(err)
	}
	run("mkfs.ext4 -q /dev/vda; mount /dev/vda /mnt")
	_, err = vm.Fio(ctx, job+"--rw=write --bs=1M --refill_buffers --end_fsync=1")
	must(err)

	var idleFrom, idleTo, peakKiB float64
	run(fmt.Sprintf("start; sleep 3; cpu; sleep %d; cpu; stop", quietSeconds), &idleFrom, &idleTo)

	run("fio " + job + "--rw=randread --bs=4k --time_based --runtime=1d >/dev/null 2>&1 & sleep 6")
	var logRatios, plain, busyCPU []float64
	for b.Loop() {
		var before, with, after, cpuFrom, cpuTo, residentKiB float64
		run(fmt.Sprintf("window 1; start; rested; cpu; window %d; cpu; awk '/VmHWM/ {print $2}' /proc/$pid/status; stop; window 1", busySeconds),
			&before, &cpuFrom, &with, &cpuTo, &residentKiB, &after)
		without := (before + after) / 2
		logRatios, plain = append(logRatios, math.Log(with/without)), append(plain, without)
		busyCPU = append(busyCPU, (cpuTo-cpuFrom)/float64(busySeconds*time.Second))
		peakKiB = max(peakKiB, residentKiB)
	}
	logRatio, logError := meanAndError(logRatios)
	iops, _ := meanAndError(plain)
	busy, _ := meanAndError(busyCPU)
	binary, err := os.Stat(files[testbed.AgentPath])
	must(err)
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(math.Exp(logRatio), "rate-ratio")
	b.ReportMetric(logError, "rate-ratio-stderr")
	b.ReportMetric(iops, "IOPS-without")
	b.ReportMetric(100*busy, "%CPU-busy")
	b.ReportMetric(100*(idleTo-idleFrom)/float64(quietSeconds*time.Second), "%CPU-idle")
	b.ReportMetric(peakKiB/1024, "MiB-resident")
	b.ReportMetric(float64(binary.Size())/mib, "MiB-on-disk")
}

// meanAndError returns the mean of samples and its standard error.
func meanAndError(samples []float64) (mean, standardError float64) {
	n, variance := float64(len(samples)), 0.0
	for _, x := range samples {
		mean += x / n
	}
	for _, x := range samples {
		variance += (x - mean) * (x - mean) / max(n-1, 1)
	}
	return mean, math.Sqrt(variance / n)
}
