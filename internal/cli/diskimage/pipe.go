package diskimage

import (
	"cmp"
	"context"
	"errors"
	"io"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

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
	select {
	case <-r.ctx.Done():
	case <-time.After(signalDelay):
	}
	return cmp.Or(r.ctx.Err(), io.EOF)
}
