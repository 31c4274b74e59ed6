package diskimage

import (
	"context"
	"errors"
	"io"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"vhost-dedup/internal/base/fault"
)

// A stream is a raw disk written in order, holes and all, to something that is
// already there: a pipe, or whatever the shell has made of standard output.
//
// A goroutine does the writing, since a write to a full pipe cannot be cancelled.
// It ends with the stream, or with the write in which it is stuck.
type stream struct {
	ctx          context.Context
	pipe         *io.PipeWriter
	done         chan error
	zeros        []byte
	offset, size int64
}

// newStream takes over file.
func newStream(ctx context.Context, file *os.File, size int64) *stream {
	const bufferBytes = 1 << 20
	reader, writer := io.Pipe()
	s := &stream{ctx: ctx, pipe: writer, done: make(chan error, 1), zeros: make([]byte, bufferBytes), size: size}
	go func() {
		defer context.AfterFunc(ctx, func() { reader.CloseWithError(ctx.Err()) })()
		_, err := io.CopyBuffer(struct{ io.Writer }{file}, reader, make([]byte, bufferBytes)) // File.ReadFrom would ignore the buffer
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

// openPipe waits for the named pipe to have a reader. It also opens character devices.
func openPipe(ctx context.Context, path string) (*os.File, error) {
	for {
		file, err := os.OpenFile(path, os.O_WRONLY|unix.O_NONBLOCK|unix.O_NOCTTY, 0)
		if info, statErr := os.Stat(path); !errors.Is(err, unix.ENXIO) || statErr != nil || info.Mode().Type() != os.ModeNamedPipe {
			return file, err
		}
		select {
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-time.After(20 * time.Millisecond):
		}
	}
}

func (s *stream) WriteAt(data []byte, offset int64) (int, error) {
	if offset < s.offset {
		return 0, fault.Failed.Errorf("data for offset %d came after that for %d", offset, s.offset)
	}
	if err := s.fill(offset); err != nil {
		return 0, err
	}
	n, err := s.pipe.Write(data)
	s.offset += int64(n)
	return n, err
}

// fill writes zeros up to end.
func (s *stream) fill(end int64) error {
	for s.offset < end {
		n, err := s.pipe.Write(s.zeros[:min(end-s.offset, int64(len(s.zeros)))])
		if err != nil {
			return err
		}
		s.offset += int64(n)
	}
	return nil
}

func (s *stream) commit() error {
	if err := s.fill(s.size); err != nil {
		return err
	}
	_ = s.pipe.Close() // never fails
	select {
	case err := <-s.done:
		return err
	case <-s.ctx.Done():
		return s.ctx.Err()
	}
}

// discard leaves the stream short, which is all that its reader can be told.
func (s *stream) discard() { s.pipe.CloseWithError(context.Canceled) }
