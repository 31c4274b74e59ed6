package diskimage

import (
	"bufio"
	"context"
	"errors"
	"io"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"vhost-dedup/internal/base/backoff"
	"vhost-dedup/internal/cli/diskimage/compression"
)

// A streamOutput is an image written in order, holes and all, and compressed if there
// is a codec.
//
// A goroutine does the writing, since a write to a full pipe cannot be cancelled.
// It ends with the stream, or with the write in which it is stuck.
type streamOutput struct {
	ctx   context.Context
	pipe  *io.PipeWriter
	done  chan error
	zeros []byte
}

// newStream takes over file, which is to get size bytes.
func newStream(ctx context.Context, file *os.File, size int64, codec *compression.Codec) *streamOutput {
	reader, writer := io.Pipe()
	s := &streamOutput{ctx: ctx, pipe: writer, done: make(chan error, 1), zeros: make([]byte, chunkBytes)}
	go func() {
		defer context.AfterFunc(ctx, func() { reader.CloseWithError(ctx.Err()) })()
		err := compress(file, reader, size, codec)
		if err == nil {
			if err = file.Sync(); errors.Is(err, unix.EINVAL) { // a pipe has nothing to sync
				err = nil
			}
		}
		err = errors.Join(err, file.Close())
		reader.CloseWithError(err)
		s.done <- err
	}()
	return s
}

// compress leaves the compression unfinished if from fails, so that whoever
// unpacks it is told.
func compress(to io.Writer, from io.Reader, size int64, codec *compression.Codec) error {
	if codec == nil {
		_, err := io.CopyBuffer(struct{ io.Writer }{to}, from, make([]byte, chunkBytes)) // File.ReadFrom would ignore the buffer
		return err
	}
	buffered := bufio.NewWriterSize(to, chunkBytes) // some codecs write a few bytes at a time
	packer, err := codec.NewWriter(buffered, size)
	if err != nil {
		return err
	}
	if err := compress(packer, from, size, nil); err != nil {
		return err
	}
	if err := packer.Close(); err != nil {
		return err
	}
	return buffered.Flush()
}

// openPipe waits for the named pipe to have a reader. It also opens character devices.
func openPipe(ctx context.Context, path string) (*os.File, error) {
	for {
		file, err := os.OpenFile(path, os.O_WRONLY|unix.O_NONBLOCK|unix.O_NOCTTY, 0)
		if info, statErr := os.Stat(path); !errors.Is(err, unix.ENXIO) || statErr != nil || info.Mode().Type() != os.ModeNamedPipe {
			return file, err
		}
		if err := backoff.Sleep(ctx, 20*time.Millisecond); err != nil {
			return nil, err
		}
	}
}

func (s *streamOutput) WriteAt(data []byte, _ int64) (int, error) { return s.pipe.Write(data) }

func (s *streamOutput) zero(start, end int64) error { return writeZeros(s, start, end, s.zeros) }

func writeZeros(to io.WriterAt, start, end int64, zeros []byte) error {
	for ; start < end; start += int64(len(zeros)) {
		if _, err := to.WriteAt(zeros[:min(end-start, int64(len(zeros)))], start); err != nil {
			return err
		}
	}
	return nil
}

func (s *streamOutput) commit() error {
	_ = s.pipe.Close() // never fails
	select {
	case err := <-s.done:
		return err
	case <-s.ctx.Done():
		return s.ctx.Err()
	}
}

// discard leaves the stream short, which is all that its reader can be told.
func (s *streamOutput) discard() { s.pipe.CloseWithError(context.Canceled) }
