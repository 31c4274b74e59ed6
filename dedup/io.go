package dedup

import (
	"context"
	"io"

	"vhost-dedup/dedup/internal/blockstore"
	"vhost-dedup/dedup/internal/bulk"
	"vhost-dedup/dedup/internal/ioqueue"
)

var (
	_ io.ReaderAt = (*Volume)(nil)
	_ io.WriterAt = (*Volume)(nil)
)

// ReadAt implements io.ReaderAt. Large calls are much faster than small ones.
func (v *Volume) ReadAt(p []byte, off int64) (int, error) {
	n := int64(len(p))
	if off >= 0 {
		size := v.inner.Current().Size
		off = min(off, size)
		n = min(n, size-off)
	}
	if err := v.pool.engine.Do(v.inner, ioqueue.Call{Op: OpRead, Offset: off, Length: n, Data: p}); err != nil {
		return 0, err
	}
	if n < int64(len(p)) {
		return int(n), io.EOF
	}
	return len(p), nil
}

// WriteAt implements io.WriterAt. After an error, each block of the range
// holds either its old content or its new one.
func (v *Volume) WriteAt(p []byte, off int64) (int, error) {
	return written(p, v.pool.engine.Do(v.inner, ioqueue.Call{Op: OpWrite, Offset: off, Length: int64(len(p)), Data: p}))
}

func written(p []byte, err error) (int, error) {
	if err != nil {
		return 0, err
	}
	return len(p), nil
}

// Flush makes every completed write to the pool durable.
func (v *Volume) Flush() error { return v.pool.do(v.pool.ledger.Commit) }

// WriteCompact is WriteAt for content that is written once and in order, such as
// an image. It stores new blocks as the compactor would leave them.
func (v *Volume) WriteCompact(data []byte, off int64) (int, error) {
	return written(data, v.pool.do(func() error { return v.pool.bulk.Write(v.inner, data, off) }))
}

// CompressedSize returns the bytes that a block takes in a pool that compresses.
func CompressedSize(block []byte) int { return blockstore.CompressedSize(block) }

// ReadBlocks is ReadAt for whole blocks that are read once, of which the volume's last is
// filled up with zeros. Unless fps is nil, it gets each block's fingerprint, which is zero
// for a block of zeros. Any wait for a remote ends with ctx. Calls may run at once.
func (v *Volume) ReadBlocks(ctx context.Context, data []byte, off int64, fps []Fingerprint) error {
	return v.pool.bulk.Gather(ctx, v.inner, data, []Range{{Offset: off, Length: int64(len(data))}}, fps)
}

// NextData returns the first run of bytes at or after off that is not a hole,
// or io.EOF. A long run may come in several parts. What a lazy volume has yet to
// fetch counts as data.
func (v *Volume) NextData(off int64) (start, end int64, err error) {
	err = v.pool.do(func() (err error) { start, end, err = v.inner.NextData(off); return err })
	return start, end, err
}

// Unreadable reports whether a read has failed on damage, which a salvage goes past.
// A remote that is away fails none.
func Unreadable(err error) bool { return bulk.Unreadable(err) }

// SalvageBlocks is ReadBlocks, but goes on past the blocks that cannot be read, be
// the damage in the data, the metadata or a remote. It clears them, and tells lost, in order.
func (v *Volume) SalvageBlocks(ctx context.Context, data []byte, off int64, lost func(Range)) error {
	return v.pool.do(func() error { return v.pool.bulk.Salvage(ctx, v.inner, data, off, lost) })
}

// NextSalvageData is NextData, but what a damaged map hides counts as data.
func (v *Volume) NextSalvageData(off int64) (start, end int64, err error) {
	err = v.pool.do(func() (err error) { start, end, err = bulk.NextSalvageData(v.inner, off); return err })
	return start, end, err
}
