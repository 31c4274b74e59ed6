package vmtests

import (
	"fmt"
	"math"
	"os"
	"testing"
	"time"

	"vhost-dedup/internal/guest"
	"vhost-dedup/internal/testbed"
)

// BenchmarkAgent measures what the agent costs a guest that gains nothing from
// it: three fio jobs make buffered 4 KiB random reads of unique data on the
// host's disk. An iteration is one run with the agent and one without, in
// alternating order; runs are noisy, so use -benchtime 20x or more.
func BenchmarkAgent(b *testing.B) {
	const (
		job = "--name=job --directory=/mnt --numjobs=3 --size=64M "
		// cpuTime prints the nanoseconds that the agent's threads have run.
		cpuTime = "cat /proc/$(cat /tmp/pid)/task/*/schedstat | awk '{n += $1} END {printf \"%.0f\", n}'"
		idle    = 10 * time.Second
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
	number := func(script string) (n float64) {
		b.Helper()
		out, err := vm.Run(ctx, script)
		must(err)
		_, err = fmt.Sscan(out+" 0", &n)
		must(err)
		return n
	}
	number("mkfs.ext4 -q /dev/vda; mount /dev/vda /mnt")
	_, err = vm.Fio(ctx, job+"--rw=write --bs=1M --refill_buffers --end_fsync=1")
	must(err)

	var peakKiB, busyCPU, busyTime float64
	const startAgent = `: >/tmp/log; vhost-dedup-agent 2>/tmp/log >&2 & echo $! >/tmp/pid
		until grep -q ': connected' /tmp/log; do sleep 0.1; done; sleep 1`
	read := func(withAgent bool) float64 {
		number("echo 1 >/proc/sys/vm/drop_caches")
		if withAgent {
			number(startAgent)
			busyCPU -= number(cpuTime)
		}
		result, err := vm.Fio(ctx, job+"--rw=randread --bs=4k --runtime=5")
		must(err)
		if withAgent {
			busyCPU += number(cpuTime)
			busyTime += float64(result.Read.Bytes) / result.Read.BytesPerSecond * float64(time.Second)
			peakKiB = max(peakKiB, number("awk '/VmHWM/ {print $2}' /proc/$(cat /tmp/pid)/status"))
			number("kill $(cat /tmp/pid); sleep 0.5")
		}
		return result.Read.IOPS
	}
	read(false) // the first run pays for the host's page faults
	var logRatios, plain []float64
	for agentFirst := true; b.Loop(); agentFirst = !agentFirst {
		with, without := read(agentFirst), read(!agentFirst)
		if !agentFirst {
			with, without = without, with
		}
		logRatios, plain = append(logRatios, math.Log(with/without)), append(plain, without)
	}
	logRatio, logError := meanAndError(logRatios)
	iops, _ := meanAndError(plain)

	// One script, because running one is itself page cache activity.
	idleCPU := number(fmt.Sprintf("%s; sleep 3; a=$(%s); sleep %.0f; echo $(($(%[2]s) - a))", startAgent, cpuTime, idle.Seconds()))
	binary, err := os.Stat(files[testbed.AgentPath])
	must(err)
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(math.Exp(logRatio), "rate-ratio")
	b.ReportMetric(logError, "rate-ratio-stderr")
	b.ReportMetric(iops, "IOPS-without")
	b.ReportMetric(100*busyCPU/busyTime, "%CPU-busy")
	b.ReportMetric(100*idleCPU/float64(idle), "%CPU-idle")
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
