package diskimage

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"io"

	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/cli/compression"
)

// headBytes is how far ahead a feed can be seen. That takes in a GPT, and the
// descriptor of an ISO filesystem.
const headBytes = 128 << 10

// A feed is bytes that can be read only once, in order: a pipe, or what comes
// out of a compressed file or an archive. It ends with io.EOF only once all that
// it was unpacked from has proved whole.
type feed struct {
	*bufio.Reader
	name    string            // what a file of these bytes would be called
	atLeast int64             // bytes that it is declared to hold, or 0
	file    *io.SectionReader // set if these are a file's own bytes

	taken int64
	err   error // what ended it
}

type readerFunc func([]byte) (int, error)

func (read readerFunc) Read(p []byte) (int, error) { return read(p) }

func newFeed(ctx context.Context, from io.Reader, name string, atLeast int64) *feed {
	f := &feed{name: name, atLeast: atLeast}
	f.Reader = bufio.NewReaderSize(readerFunc(func(p []byte) (n int, _ error) {
		if f.err == nil {
			f.err = ctx.Err()
		}
		if f.err == nil {
			n, f.err = from.Read(p)
			f.taken += int64(n)
		}
		return n, f.err
	}), headBytes)
	return f
}

// inner returns the feed of what content unpacks from f. At its end, finish has
// the last word.
func (f *feed) inner(ctx context.Context, what string, content io.Reader, name string, atLeast int64, finish func() error) *feed {
	return newFeed(ctx, readerFunc(func(p []byte) (int, error) {
		n, err := content.Read(p)
		if !errors.Is(err, io.EOF) {
			return n, f.blame(what, err)
		}
		if err := finish(); err != nil {
			return n, err
		}
		return n, io.EOF
	}), name, atLeast)
}

// failure returns what ended the feed, unless that was its end.
func (f *feed) failure() error {
	if errors.Is(f.err, io.EOF) {
		return nil
	}
	return f.err
}

// blame explains the error of a library that reads f as what. It may only be
// passing on f's own.
func (f *feed) blame(what string, err error) error {
	switch {
	case err == nil:
		return nil
	case f.failure() != nil:
		return f.failure()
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

// fill reads until buffer is full or the feed ends.
func (f *feed) fill(buffer []byte) (int, error) {
	n, _ := io.ReadFull(f, buffer)
	return n, f.failure()
}

// skipRest reads to the end, where the checksums are.
func (f *feed) skipRest() error {
	_, err := io.Copy(io.Discard, f)
	return err
}

// peek returns the feed's beginning, and a sample that has no tail unless the
// feed ends there.
func (f *feed) peek() (head []byte, s sample, err error) {
	head, _ = f.Peek(headBytes)
	if err := f.failure(); err != nil {
		return nil, s, err
	}
	if len(head) == 0 {
		return nil, s, errEmpty
	}
	head = bytes.Clone(head)
	if s = sampleOf(f.name, head, head, int64(len(head))); len(head) == headBytes {
		s.tail = nil
	}
	return head, s, nil
}
