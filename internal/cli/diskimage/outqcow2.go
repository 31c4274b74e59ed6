package diskimage

import (
	"context"
	"errors"
	"io"
	"os"
	"strconv"

	"vhost-dedup/internal/extent"
)

// A qcow2Output is an image that qemu-nbd writes for us.
type qcow2Output struct{ *nbdDisk }

// createQCOW2 formats the empty file at path.
func createQCOW2(ctx context.Context, path string, size int64) (qcow2Output, error) {
	create := newTool(ctx, "qemu-img", "create", "-q", "-f", string(QCOW2), path, strconv.FormatInt(size, 10))
	if err := create.Run(); err != nil {
		return qcow2Output{}, create.explain(err)
	}
	served, err := openNBD(ctx, &layer{Filename: path, Format: QCOW2}, "--cache=writeback")
	return qcow2Output{served}, err
}

func (qcow2Output) zero(int64, int64) error { return nil }
func (q qcow2Output) commit() error         { return errors.Join(q.Sync(), q.Close()) }
func (q qcow2Output) discard()              { _ = q.Close() }

// A qcow2StreamOutput is made in a temporary copy and then sent, since its tables
// come before the data that they describe.
type qcow2StreamOutput struct {
	qcow2Output
	ctx      context.Context
	spec     outputSpec
	tempCopy *tempCopy
	file     *os.File // nil once a stream has taken it over
}

func createQCOW2Stream(ctx context.Context, file *os.File, spec outputSpec) (*qcow2StreamOutput, error) {
	tempCopy, err := newTempCopy(spec.DataBytes, spec.Callbacks)
	if err != nil {
		return nil, err
	}
	image, err := createQCOW2(ctx, tempCopy.path, spec.size)
	if err != nil {
		return nil, errors.Join(err, tempCopy.Close())
	}
	return &qcow2StreamOutput{image, ctx, spec, tempCopy, file}, nil
}

func (q *qcow2StreamOutput) WriteAt(data []byte, offset int64) (int, error) {
	if err := q.tempCopy.checkRoom(int64(len(data))); err != nil {
		return 0, err
	}
	n, err := q.qcow2Output.WriteAt(data, offset)
	return n, q.tempCopy.describe(err)
}

func (q *qcow2StreamOutput) commit() error {
	if err := q.qcow2Output.commit(); err != nil {
		return q.tempCopy.describe(err)
	}
	length, err := q.tempCopy.Seek(0, io.SeekEnd)
	if err != nil {
		return err
	}
	to := newStream(q.ctx, q.file, length, q.spec.codec)
	q.file = nil
	defer to.discard()
	err = extent.Copy(func(offset int64, data []byte) error {
		q.spec.Callbacks.progress(offset, length)
		_, err := to.WriteAt(data, offset)
		return err
	}, q.tempCopy, 0, length, make([]byte, chunkBytes))
	if err != nil {
		return err
	}
	return to.commit()
}

func (q *qcow2StreamOutput) discard() {
	q.qcow2Output.discard()
	_ = q.tempCopy.Close()
	if q.file != nil {
		_ = q.file.Close()
	}
}
