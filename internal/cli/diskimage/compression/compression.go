// Package compression gives one shape to the libraries for gzip, xz, zstd and bzip2.
package compression

import (
	"compress/bzip2"
	"errors"
	"fmt"
	"io"

	bzip2writer "github.com/dsnet/compress/bzip2"
	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
	"github.com/mikelolasagasti/xz"
	xzwriter "github.com/ulikunitz/xz"
)

// maxWindowBytes bounds the memory that a stream can ask of its reader. It is
// four times what "zstd --long" takes, and eight times what "xz -9" does.
const maxWindowBytes = 512 << 20

// A Codec is one kind of compressed stream.
type Codec struct {
	// Name is also that of its program.
	Name string
	// NewReader reads streams that lie end to end as one. It returns io.EOF only
	// at the end of r, once every checksum has held. Zeros may follow the last
	// stream. It starts no goroutine.
	NewReader func(r io.Reader) (io.Reader, error)
	// NewWriter takes exactly size bytes. It writes a single stream, so that
	// whatever lacks its Close is seen to be cut short.
	NewWriter func(w io.Writer, size int64) (io.WriteCloser, error)
}

// The codecs.
var (
	Gzip = &Codec{
		Name:      "gzip",
		NewReader: allowPadding(10, gzip.ErrHeader, func(r io.Reader) (io.Reader, error) { return gzip.NewReader(r) }),
		NewWriter: func(w io.Writer, _ int64) (io.WriteCloser, error) { return gzip.NewWriter(w), nil },
	}
	// XZ takes two libraries: the one that can write reads some cut streams as whole.
	XZ = &Codec{
		Name:      "xz",
		NewReader: func(r io.Reader) (io.Reader, error) { return xz.NewReader(r, maxWindowBytes) },
		NewWriter: func(w io.Writer, _ int64) (io.WriteCloser, error) { return xzwriter.NewWriter(w) },
	}
	Zstd = &Codec{
		Name: "zstd",
		NewReader: allowPadding(4, zstd.ErrMagicMismatch, func(r io.Reader) (io.Reader, error) {
			return zstd.NewReader(r, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(maxWindowBytes))
		}),
		NewWriter: newZstdWriter,
	}
	Bzip2 = &Codec{
		Name: "bzip2",
		NewReader: allowPadding(2, bzip2.StructuralError("bad magic value in continuation file"), func(r io.Reader) (io.Reader, error) {
			return bzip2.NewReader(r), nil
		}),
		NewWriter: func(w io.Writer, _ int64) (io.WriteCloser, error) { return bzip2writer.NewWriter(w, nil) },
	}
)

func newZstdWriter(w io.Writer, size int64) (io.WriteCloser, error) {
	encoder, err := zstd.NewWriter(nil)
	if err != nil {
		return nil, err
	}
	encoder.ResetContentSize(w, size)
	return encoder, nil
}

// Unsupported says what kept a reader from a stream that may well be sound. It
// returns nothing if err shows the stream to be cut or damaged.
func Unsupported(err error) string {
	switch {
	case errors.Is(err, xz.ErrMemlimit), errors.Is(err, zstd.ErrWindowSizeExceeded), errors.Is(err, zstd.ErrDecoderSizeExceeded):
		return fmt.Sprintf("needs over %d MiB of memory to unpack", maxWindowBytes>>20)
	case errors.Is(err, xz.ErrOptions), errors.Is(err, xz.ErrUnsupportedCheck):
		return "uses a filter or an option that is not built in, such as --arm64 or --riscv"
	case errors.Is(err, zstd.ErrUnknownDictionary):
		return "needs the dictionary that it was made with"
	case errors.Is(err, errTrailingData), errors.Is(err, xz.ErrFormat):
		return "is followed by other data"
	}
	return ""
}
