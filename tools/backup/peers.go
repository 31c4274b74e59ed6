package main

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"runtime"
	"slices"

	"github.com/minio/minio-go/v7"
	"golang.org/x/sync/errgroup"

	"vhost-dedup/internal/store/format"
	"vhost-dedup/internal/testkit/ceph"
	"vhost-dedup/tools/rig"
)

// sampleBytes is the most that a peer is timed with. Its time is scaled up from there.
const sampleBytes = 1 << 30

// timeEach returns the seconds that n calls take, some at once.
func timeEach(n, width int, do func(i int) error) (float64, error) {
	var group errgroup.Group
	group.SetLimit(width)
	return rig.Timed(func() error {
		for i := range n {
			group.Go(func() error { return do(i) })
		}
		return group.Wait()
	})
}

// A plainStore is a store's engine, with none of our code in the way.
type plainStore interface {
	put(ctx context.Context, name string, content []byte) error
	open(ctx context.Context, name string) (io.ReadCloser, error)
}

type plainBucket struct{ client *minio.Client }

func (p plainBucket) put(ctx context.Context, name string, content []byte) error {
	options := minio.PutObjectOptions{DisableMultipart: true, DisableContentSha256: true}
	_, err := p.client.PutObject(ctx, ceph.Bucket, name, bytes.NewReader(content), int64(len(content)), options)
	return err
}

func (p plainBucket) open(ctx context.Context, name string) (io.ReadCloser, error) {
	return p.client.GetObject(ctx, ceph.Bucket, name, minio.GetObjectOptions{})
}

type plainDirectory string

func (p plainDirectory) put(_ context.Context, name string, content []byte) error {
	f, err := os.Create(filepath.Join(string(p), name))
	if err != nil {
		return err
	}
	_, err = f.Write(content)
	return errors.Join(err, f.Sync(), f.Close())
}

func (p plainDirectory) open(_ context.Context, name string) (io.ReadCloser, error) {
	return os.Open(filepath.Join(string(p), name))
}

// timeStore returns the seconds that it takes to move as many bytes, in objects of
// a pack's size.
func timeStore(ctx context.Context, store plainStore, total int64) (upload, download float64, err error) {
	const width = 4
	pack, packs := make([]byte, format.MaxPack), int(max(min(total, sampleBytes)/format.MaxPack, 1))
	rand.Read(pack)
	upload, err = timeEach(packs, width, func(i int) error { return store.put(ctx, fmt.Sprint("plain-", i), pack) })
	if err != nil {
		return 0, 0, err
	}
	download, err = timeEach(packs, width, func(i int) error {
		object, err := store.open(ctx, fmt.Sprint("plain-", i))
		if err != nil {
			return err
		}
		defer object.Close()
		_, err = io.CopyBuffer(struct{ io.Writer }{io.Discard}, object, make([]byte, mib))
		return err
	})
	scale := float64(total) / float64(packs*format.MaxPack)
	return upload * scale, download * scale, err
}

// timeCodec returns the seconds that the store's zstd alone takes for as many bytes
// of the corpus, on all cores.
func timeCodec(corpus []byte, total int64) (compress, expand float64, err error) {
	cores, passes := runtime.GOMAXPROCS(0), int(min(total, sampleBytes))/len(corpus)+1
	codec, plain := format.NewCodec(cores), slices.Collect(slices.Chunk(corpus, format.FrameBlocks*blockSize))
	var frames [][]byte
	for _, content := range plain {
		frames = append(frames, codec.Compress(content, new(format.Scratch)))
	}
	compress, _ = timeEach(passes, cores, func(int) error {
		scratch := new(format.Scratch)
		for _, content := range plain {
			codec.Compress(content, scratch)
		}
		return nil
	})
	expand, err = timeEach(passes, cores, func(int) (err error) {
		scratch := new(format.Scratch)
		for i := 0; i < len(frames) && err == nil; i++ {
			_, err = codec.Expand(format.Frame{Mask: 1<<format.FrameBlocks - 1}, frames[i], scratch)
		}
		return err
	})
	scale := float64(total) / float64(passes*len(corpus))
	return compress * scale, expand * scale, err
}
