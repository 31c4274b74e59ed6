package diskimage

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"vhost-dedup/internal/base/backoff"
	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/cli/diskimage/compression"
)

// headBytes is how far ahead an input can be seen. That takes in a GPT, and the
// descriptor of an ISO filesystem.
const headBytes = 128 << 10

// An input is bytes that can be read only once, in order: a pipe, or what comes
// out of a compressed file or an archive. It ends with io.EOF only once all that
// it was unpacked from has proved whole.
type input struct {
	*bufio.Reader
	name    string            // what a file of these bytes would be called
	atLeast int64             // bytes that it is declared to hold, or 0
	file    *io.SectionReader // set if these are a file's own bytes

	taken int64
	err   error // what ended it
}

type readerFunc func([]byte) (int, error)

func (read readerFunc) Read(p []byte) (int, error) { return read(p) }

func newInput(ctx context.Context, from io.Reader, name string, atLeast int64) *input {
	in := &input{name: name, atLeast: atLeast}
	in.Reader = bufio.NewReaderSize(readerFunc(func(p []byte) (n int, _ error) {
		if in.err == nil {
			in.err = ctx.Err()
		}
		if in.err == nil {
			n, in.err = from.Read(p)
			in.taken += int64(n)
		}
		return n, in.err
	}), headBytes)
	return in
}

// inner returns the input of what content unpacks from this one. At its end, finish has
// the last word.
func (in *input) inner(ctx context.Context, what string, content io.Reader, name string, atLeast int64, finish func() error) *input {
	return newInput(ctx, readerFunc(func(p []byte) (int, error) {
		n, err := content.Read(p)
		if !errors.Is(err, io.EOF) {
			return n, in.explain(what, err)
		}
		if err := finish(); err != nil {
			return n, err
		}
		return n, io.EOF
	}), name, atLeast)
}

// failure returns what ended the input, unless that was its end.
func (in *input) failure() error {
	if errors.Is(in.err, io.EOF) {
		return nil
	}
	return in.err
}

// explain words the error of a library that reads the input as what. The library
// may only be passing on the input's own.
func (in *input) explain(what string, err error) error {
	switch {
	case err == nil:
		return nil
	case in.failure() != nil:
		return in.failure()
	case fault.KindOf(err) != fault.Failed: // explained already
		return err
	case compression.Unsupported(err) != "":
		return fault.Invalid.Errorf("its %s %s; unpack it with its own program, and pipe that in", what, compression.Unsupported(err))
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		return fault.Damaged.Errorf("it is truncated: its %s ends too soon; copy or download it again", what)
	default:
		return fault.Damaged.Errorf("its %s is truncated or damaged (%w); copy or download it again", what, err)
	}
}

// fill reads until buffer is full or the input ends.
func (in *input) fill(buffer []byte) (int, error) {
	n, _ := io.ReadFull(in, buffer)
	return n, in.failure()
}

// skipRest reads to the end, where the checksums are.
func (in *input) skipRest() error {
	_, err := io.Copy(io.Discard, in)
	return err
}

// peek returns the input's beginning, and a sample that has no tail unless the
// input ends there.
func (in *input) peek() (head []byte, s sample, err error) {
	head, _ = in.Peek(headBytes)
	if err := in.failure(); err != nil {
		return nil, s, err
	}
	if len(head) == 0 {
		return nil, s, errEmpty
	}
	head = bytes.Clone(head)
	if s = sampleOf(in.name, head, head, int64(len(head))); len(head) == headBytes {
		s.tail = nil
	}
	return head, s, nil
}

// signalDelay is how long a pipe's reader waits before it looks for an interruption.
const signalDelay = 100 * time.Millisecond

// A pipeReader reads a pipe or a socket, and can be interrupted. A deadline would
// need O_NONBLOCK, which must not be set on a descriptor that the shell shares.
type pipeReader struct {
	ctx  context.Context
	pipe *os.File
}

func (r pipeReader) Read(p []byte) (int, error) {
	fd := int(r.pipe.Fd())
	for r.ctx.Err() == nil {
		// This also waits for a named pipe to have its first writer.
		ready, err := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, int(signalDelay.Milliseconds()))
		var n int
		if err == nil && ready > 0 {
			n, err = unix.Read(fd, p)
		}
		switch {
		case errors.Is(err, unix.EINTR), errors.Is(err, unix.EAGAIN):
		case err != nil:
			return 0, os.NewSyscallError("read", err)
		case n > 0:
			return n, nil
		case ready > 0:
			return 0, r.end()
		}
	}
	return 0, r.ctx.Err()
}

// end allows for Ctrl-C, which also ends the pipe's writer. If that were noticed
// first, half a disk would pass for a whole one.
func (r pipeReader) end() error {
	_ = backoff.Sleep(r.ctx, signalDelay) // ctx may also end just after it
	return cmp.Or(r.ctx.Err(), io.EOF)
}
