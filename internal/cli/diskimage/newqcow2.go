package diskimage

import (
	"context"
	"errors"
	"io"
	"os"
	"strconv"

	"vhost-dedup/internal/extent"
)

// A newQCOW2 is an image that qemu-nbd writes for us.
type newQCOW2 struct{ *nbdDisk }

// createQCOW2 formats the empty file at path.
func createQCOW2(ctx context.Context, path string, size int64) (newQCOW2, error) {
	create := newTool(ctx, "qemu-img", "create", "-q", "-f", string(QCOW2), path, strconv.FormatInt(size, 10))
	if err := create.Run(); err != nil {
		return newQCOW2{}, create.explain(err)
	}
	served, err := openNBD(ctx, &layer{Filename: path, Format: QCOW2}, "--cache=writeback")
	return newQCOW2{served}, err
}

func (newQCOW2) zero(int64, int64) error { return nil }
func (q newQCOW2) commit() error         { return errors.Join(q.Sync(), q.Close()) }
func (q newQCOW2) discard()              { _ = q.Close() }

// A streamedQCOW2 is made in a temporary copy and then sent, since its tables
// come before the data that they describe.
type streamedQCOW2 struct {
	newQCOW2
	ctx     context.Context
	plan    plan
	scratch *scratch
	file    *os.File // nil once a stream has taken it over
}

func createStreamedQCOW2(ctx context.Context, file *os.File, p plan) (*streamedQCOW2, error) {
	scratch, err := newScratch(p.DataBytes, p.Watcher)
	if err != nil {
		return nil, err
	}
	image, err := createQCOW2(ctx, scratch.path, p.size)
	if err != nil {
		return nil, errors.Join(err, scratch.Close())
	}
	return &streamedQCOW2{image, ctx, p, scratch, file}, nil
}

func (q *streamedQCOW2) WriteAt(data []byte, offset int64) (int, error) {
	if err := q.scratch.checkRoom(int64(len(data))); err != nil {
		return 0, err
	}
	n, err := q.newQCOW2.WriteAt(data, offset)
	return n, q.scratch.describe(err)
}

func (q *streamedQCOW2) commit() error {
	if err := q.newQCOW2.commit(); err != nil {
		return q.scratch.describe(err)
	}
	length, err := q.scratch.Seek(0, io.SeekEnd)
	if err != nil {
		return err
	}
	to := newStream(q.ctx, q.file, length, q.plan.codec)
	q.file = nil
	defer to.discard()
	err = extent.Copy(func(offset int64, data []byte) error {
		q.plan.Watcher.progress(offset, length)
		_, err := to.WriteAt(data, offset)
		return err
	}, q.scratch, 0, length, make([]byte, chunkBytes))
	if err != nil {
		return err
	}
	return to.commit()
}

func (q *streamedQCOW2) discard() {
	q.newQCOW2.discard()
	_ = q.scratch.Close()
	if q.file != nil {
		_ = q.file.Close()
	}
}
