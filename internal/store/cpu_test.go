package store

import (
	"io"
	"os"
	"syscall"
	"testing"
	"time"

	"vhost-dedup/internal/store/format"
	"vhost-dedup/internal/testkit/assert"
)

// cpuPerGiB returns the process's CPU seconds, user and system, for each GiB of the volume.
func cpuPerGiB(b *testing.B, do func()) float64 {
	used := func() time.Duration {
		var usage syscall.Rusage
		assert.OK(b, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
		return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
	}
	before := used()
	do()
	return (used() - before).Seconds() * 1024 / float64(*benchMiB)
}

// BenchmarkCPU compares push and pull, on a directory, with zstd alone on the
// same frames. Other load on the machine changes it less than it does rates.
func BenchmarkCPU(b *testing.B) {
	self, ctx := assert.Must(os.Open(assert.Must(os.Executable()))), b.Context()
	defer self.Close()
	source := programs{assert.Must(io.ReadAll(io.LimitReader(self, 8<<20))), *benchMiB << 8, 1}
	const size = format.FrameBlocks * BlockSize
	for b.Loop() {
		access := assert.Must(NewAccess(b.TempDir(), NewKey(), nil))
		assert.OK(b, Init(ctx, access))
		s, other := openAccess(b, access, Options{}), openAccess(b, access, Options{})
		var v Version
		push := cpuPerGiB(b, func() { v = assert.Must(s.Push(ctx, newImage(source.blocks).spec("disk", Ref{}), source)) })
		buf := make([]byte, 4<<20)
		pull := cpuPerGiB(b, func() {
			for first := int64(0); first < source.blocks; first += int64(len(buf) / BlockSize) {
				assert.OK(b, other.NewReader(v, source).Read(ctx, first, buf))
			}
		})
		frames, scratch := make([][]byte, len(source.corpus)/size), new(format.Scratch)
		compress := cpuPerGiB(b, func() {
			for i := range int(source.blocks / format.FrameBlocks) {
				i %= len(frames)
				frames[i] = append(frames[i][:0], s.codec.Compress(source.corpus[i*size:][:size], scratch)...)
			}
		})
		expand := cpuPerGiB(b, func() {
			for i := range int(source.blocks / format.FrameBlocks) {
				assert.Must(s.codec.Expand(format.Frame{Mask: 0xffff}, frames[i%len(frames)], scratch))
			}
		})
		b.ReportMetric(push, "push-s/GiB")
		b.ReportMetric(pull, "pull-s/GiB")
		b.ReportMetric(compress/push, "zstd/push")
		b.ReportMetric(expand/pull, "zstd/pull")
	}
}
