package store

import (
	"context"
	"encoding/binary"
	"flag"
	"fmt"
	"io"
	"os"
	"runtime"
	"testing"
	"time"

	"github.com/minio/highwayhash"

	"vhost-dedup/internal/store/format"
	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/ceph"
)

var benchMiB = flag.Int64("store.mib", 1024, "size of the volume in benchmarks")

// programs is a Source of distinct blocks that compress as programs do. It is also a Local that has nothing.
type programs struct {
	corpus       []byte
	blocks, step int64 // every step-th block has changed
}

func (p programs) Changes(_ context.Context, yield func(Extent) error) (err error) {
	if p.step == 1 {
		return yield(Extent{0, p.blocks, false})
	}
	for block := int64(0); block < p.blocks && err == nil; block += p.step {
		err = yield(Extent{block, 1, false})
	}
	return err
}

func (p programs) Read(_ context.Context, first int64, data []byte, fingerprints []Fingerprint) error {
	for i := range fingerprints {
		block, number := data[i*BlockSize:][:BlockSize], first+int64(i)
		copy(block, p.corpus[number%int64(len(p.corpus)/BlockSize)*BlockSize:])
		binary.LittleEndian.PutUint64(block, uint64(number<<8|p.step))
		fingerprints[i] = Fingerprint(block)
	}
	return nil
}

func (programs) Fingerprint(block []byte) Fingerprint { return highwayhash.Sum128(block, testKey) }

func (programs) ReadBlock(Fingerprint, []byte) bool { return false }

// timed does something n times, on some goroutines.
func timed(b *testing.B, n int64, width int, do func(ctx context.Context, i int) error) float64 {
	began := time.Now()
	assert.OK(b, each(b.Context(), width, make([]struct{}, n), func(ctx context.Context, i int, _ struct{}) error { return do(ctx, i) }))
	return time.Since(began).Seconds()
}

// BenchmarkCeph gives the rates of push and pull as shares of the slower of the
// store's own rate and zstd's, and the traffic of a scattered change of 1%.
func BenchmarkCeph(b *testing.B) {
	cluster, ctx := ceph.ForTest(b, ceph.Config{DiskBytes: 4<<30 + *benchMiB<<21}), b.Context()
	self := assert.Must(os.Open(assert.Must(os.Executable())))
	defer self.Close()
	source := programs{assert.Must(io.ReadAll(io.LimitReader(self, 8<<20))), *benchMiB << 8, 1}
	for round := 0; b.Loop(); round++ {
		access := assert.Must(NewAccess(fmt.Sprint("s3://", ceph.Bucket, "/", round), NewKey(), cluster.Getenv(cluster.Addr)))
		assert.OK(b, Init(ctx, access))
		s, other := openAccess(b, access, Options{}), openAccess(b, access, Options{})
		spec := newImage(source.blocks).spec("disk", Ref{})
		var v Version
		push := timed(b, 1, 1, func(ctx context.Context, _ int) (err error) { v, err = s.Push(ctx, spec, source); return err })
		const chunk, width = 4 << 20, 4
		buffers := make(chan []byte, width)
		for range width {
			buffers <- make([]byte, chunk)
		}
		withBuffer := func(do func(ctx context.Context, i int, buf []byte) error) func(context.Context, int) error {
			return func(ctx context.Context, i int) error {
				buf := <-buffers
				defer func() { buffers <- buf }()
				return do(ctx, i, buf)
			}
		}
		pull := timed(b, *benchMiB<<20/chunk, width, withBuffer(func(ctx context.Context, i int, buf []byte) error {
			return other.NewReader(v, source).Read(ctx, int64(i)*chunk/BlockSize, buf)
		}))

		packs, pack := max(v.Added/format.MaxPack, 1), make([]byte, format.MaxPack)
		scale := float64(v.Added) / float64(packs*format.MaxPack)
		upload := scale * timed(b, packs, openPacks, func(ctx context.Context, i int) error { return s.objects.Put(ctx, fmt.Sprint("raw/", i), pack) })
		download := scale * timed(b, packs*4, width, withBuffer(func(ctx context.Context, i int, buf []byte) error {
			_, err := s.objects.Get(ctx, fmt.Sprint("raw/", i/4), int64(i%4)*chunk, buf)
			return err
		}))
		compress, expand := timeCodec(b, s.codec, source)
		b.ReportMetric(float64(*benchMiB)/push, "push-MiB/s")
		b.ReportMetric(float64(*benchMiB)/pull, "pull-MiB/s")
		b.ReportMetric(max(upload, compress)/push, "push/slower")
		b.ReportMetric(max(download, expand)/pull, "pull/slower")
		b.Logf("seconds: push %.1f, upload %.1f, compress %.1f; pull %.1f, download %.1f, expand %.1f", push, upload, compress, pull, download, expand)

		spec.Parent = v.Ref
		delta := cost(s, func() { assert.Must(s.Push(ctx, spec, programs{source.corpus, source.blocks, 100})) })
		b.ReportMetric(float64(delta.BytesSent+delta.BytesReceived)/float64(spec.Size/100), "traffic/change")
	}
}

// timeCodec returns the seconds that zstd alone takes for the volume, on all cores.
func timeCodec(b *testing.B, codec *format.Codec, p programs) (compress, expand float64) {
	const size = format.FrameBlocks * BlockSize
	var frames [][]byte
	for i := range len(p.corpus) / size {
		frames = append(frames, codec.Compress(p.corpus[i*size:][:size], new(format.Scratch)))
	}
	overFrames := func(do func(frame int, scratch *format.Scratch) error) float64 {
		return timed(b, p.blocks/format.FrameBlocks/int64(len(frames)), runtime.GOMAXPROCS(0), func(context.Context, int) (err error) {
			scratch := new(format.Scratch)
			for i := 0; i < len(frames) && err == nil; i++ {
				err = do(i, scratch)
			}
			return err
		})
	}
	compress = overFrames(func(i int, scratch *format.Scratch) error {
		codec.Compress(p.corpus[i*size:][:size], scratch)
		return nil
	})
	return compress, overFrames(func(i int, scratch *format.Scratch) error {
		_, err := codec.Expand(format.Frame{Mask: 0xffff}, frames[i], scratch)
		return err
	})
}
