package main

import (
	"context"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"os"

	"vhost-dedup/internal/control"
	"vhost-dedup/internal/extent"
	"vhost-dedup/internal/size"
	"vhost-dedup/internal/testkit/frontend"
	"vhost-dedup/tools/rig"
)

const (
	largeName = "large"
	blockSize = control.BlockSize
)

// A largeVolume is full of distinct blocks that compress as programs do.
type largeVolume struct {
	host
	corpus []byte
	push   transfer
	sent   int64
}

func (b *bench) pushLarge(ctx context.Context) (v *largeVolume, err error) {
	if b.large != nil {
		return b.large, nil
	}
	v = new(largeVolume)
	program, err := b.bed.Binary()
	if err != nil {
		return nil, err
	}
	if v.corpus, err = os.ReadFile(program); err != nil {
		return nil, err
	}
	v.corpus = v.corpus[:len(v.corpus)&^(mib-1)]
	if v.host, err = b.newHost(ctx, largeName, b.cluster.Addr); err != nil {
		return nil, err
	}
	_, err = v.Client().Import(ctx, control.Spec{Name: largeName, Size: b.size}, func(sink extent.Sink) (err error) {
		for off := int64(0); off < b.size && err == nil; off += mib {
			data := v.corpus[off%int64(len(v.corpus)):][:mib]
			for at := int64(0); at < mib; at += blockSize {
				binary.LittleEndian.PutUint64(data[at:], uint64(off+at+1))
			}
			err = sink(off, data)
		}
		return err
	})
	if err = errors.Join(err, v.initStore(ctx)); err != nil {
		return nil, err
	}
	if v.push, err = b.measure(ctx, v.host, "push", largeName); err != nil {
		return nil, err
	}
	stats, err := v.Stats(ctx)
	v.sent, b.large = stats.StoreBytesSent, v
	return v, err
}

// changes scatters blocks that do not compress, which is the worst case.
func (b *bench) changes(ctx context.Context) error {
	v, err := b.pushLarge(ctx)
	if err != nil {
		return err
	}
	guest, err := frontend.Connect(v.Socket(largeName), frontend.Options{})
	if err != nil {
		return err
	}
	blocks, noise, block := int(b.size/blockSize), rand.NewChaCha8([32]byte{}), make([]byte, blockSize)
	for _, at := range rand.New(noise).Perm(blocks)[:blocks/100] {
		_, _ = noise.Read(block) // never fails
		if _, err = guest.WriteAt(block, int64(at)*blockSize); err != nil {
			break
		}
	}
	if guest.Close(); err != nil {
		return err
	}
	changed := int64(blocks/100) * blockSize
	b.route(v.host, largeName, b.proxy.Addr())
	read, traffic, err := b.pushAfterRestart(ctx, v.host)
	if err != nil {
		return err
	}
	rig.Linef("%s of %s changed: read %.2f times that, and sent and received %.2f times (goal 1.5)",
		size.Format(changed), size.Format(b.size), float64(read)/float64(changed), float64(traffic)/float64(changed))
	if err := require(max(read, traffic) <= changed*3/2); err != nil {
		return err
	}
	if read, traffic, err = b.pushAfterRestart(ctx, v.host); err != nil {
		return err
	}
	rig.Linef("Nothing changed: read %s, and sent and received %s (goal 100 KiB)", size.Format(read), size.Format(traffic))
	return require(max(read, traffic) < 100<<10)
}

// pushAfterRestart returns the bytes read of the volume, and those on the wire.
func (b *bench) pushAfterRestart(ctx context.Context, h host) (read, traffic int64, err error) {
	before := b.proxy.Counts()
	if err := errors.Join(h.Restart(ctx), h.Volume(ctx, "push", largeName)); err != nil {
		return 0, 0, err
	}
	after := b.proxy.Counts()
	stats, err := h.Stats(ctx)
	return stats.BlocksRead * blockSize, after.Uploaded + after.Downloaded - before.Uploaded - before.Downloaded, err
}
