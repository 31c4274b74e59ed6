// Package extent carries the content of a sparse disk from one place to
// another: between an image and a volume, in memory or over a connection.
//
// On a connection, content is a series of frames:
//
//	offset  int64, big-endian; -1 in the last frame
//	length  uint32, big-endian; at most MaxBytes
//	data    length bytes; in the last frame, the sender's error, if any
//
// The last frame is what tells a whole disk from an interrupted one.
package extent

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"

	"vhost-dedup/internal/base/fault"
)

const (
	// MaxBytes is the most data that one call of a Sink receives.
	MaxBytes = 4 << 20

	// BlockSize is the grain of holes.
	BlockSize = 4096

	// UnknownSize stands for the size of a disk that is still arriving. That disk
	// ends where its last extent does, which may be an empty one.
	UnknownSize = -1

	headerBytes = 12
	lastFrame   = -1
)

// ErrInterrupted means that a connection ended before its last frame.
var ErrInterrupted = errors.New("the transfer was interrupted")

// A Sink receives data that lies at offset. It must not keep data.
type Sink func(offset int64, data []byte) error

// A Source gives a Sink a disk's content in rising order; what it leaves out is
// zeros. It stops at the Sink's first error and returns it.
type Source func(Sink) error

// Copy gives sink the bytes of r from start to end, through buffer.
func Copy(sink Sink, r io.ReaderAt, start, end int64, buffer []byte) error {
	for start < end {
		data := buffer[:min(end-start, int64(len(buffer)))]
		if n, err := r.ReadAt(data, start); n < len(data) {
			return fmt.Errorf("read at offset %d: %w", start, err)
		}
		if err := sink(start, data); err != nil {
			return err
		}
		start += int64(len(data))
	}
	return nil
}

var zeroBlock [BlockSize]byte

// IsZero reports whether a block, or the start of one, is all zeros.
func IsZero(block []byte) bool { return bytes.Equal(block, zeroBlock[:len(block)]) }

// SkipZeros returns a Sink that passes on all but the all-zero blocks.
func SkipZeros(sink Sink) Sink {
	return func(offset int64, data []byte) error {
		run := 0 // where the data not yet passed on begins
		pass := func(end int) error {
			if run == end {
				return nil
			}
			return sink(offset+int64(run), data[run:end])
		}
		for at := 0; at < len(data); {
			block := data[at:min(at+BlockSize, len(data))]
			if IsZero(block) {
				if err := pass(at); err != nil {
					return err
				}
				run = at + len(block)
			}
			at += len(block)
		}
		return pass(len(data))
	}
}

// failure is the data of a last frame.
type failure struct {
	Kind    fault.Kind `json:"kind"`
	Message string     `json:"message"`
}

// Send writes source to w as frames. If source fails, the receiver gets the
// same error as the caller.
func Send(w io.Writer, source Source) error {
	frame := func(offset int64, data []byte) error {
		var header [headerBytes]byte
		binary.BigEndian.PutUint64(header[:], uint64(offset))
		binary.BigEndian.PutUint32(header[8:], uint32(len(data)))
		if _, err := w.Write(header[:]); err != nil || len(data) == 0 {
			return err
		}
		_, err := w.Write(data)
		return err
	}
	err := source(frame)
	if err == nil {
		return frame(lastFrame, nil)
	}
	if text, encodeErr := json.Marshal(failure{fault.KindOf(err), err.Error()}); encodeErr == nil {
		_ = frame(lastFrame, text) // if this is lost, the receiver sees an interruption
	}
	return err
}

// Receive returns the Source that reads frames from r.
func Receive(r io.Reader) Source {
	return func(sink Sink) error {
		buffer := make([]byte, MaxBytes)
		for {
			if _, err := io.ReadFull(r, buffer[:headerBytes]); err != nil {
				return fmt.Errorf("%w: %w", ErrInterrupted, err)
			}
			offset, length := int64(binary.BigEndian.Uint64(buffer)), binary.BigEndian.Uint32(buffer[8:])
			if offset < lastFrame || length > MaxBytes {
				return fault.Invalid.Errorf("a frame of %d bytes at offset %d is out of bounds", length, offset)
			}
			data := buffer[:length]
			if _, err := io.ReadFull(r, data); err != nil {
				return fmt.Errorf("%w: %w", ErrInterrupted, err)
			}
			if offset == lastFrame {
				return decodeFailure(data)
			}
			if err := sink(offset, data); err != nil {
				return err
			}
		}
	}
}

func decodeFailure(text []byte) error {
	if len(text) == 0 {
		return nil
	}
	var f failure
	if err := json.Unmarshal(text, &f); err != nil {
		return fmt.Errorf("%w: %w", ErrInterrupted, err)
	}
	return f.Kind.Wrap(errors.New(f.Message))
}
