package compression

import (
	"bufio"
	"bytes"
	"errors"
	"io"
)

var errTrailingData = errors.New("other data follows the last stream")

type openFunc = func(io.Reader) (io.Reader, error)

// allowPadding makes a library accept zeros after the last stream, as tapes,
// "dd conv=sync" and block devices leave them. xz has its own rule for that.
//
// After a stream, the library reads headerBytes, and fails with noHeader unless
// they begin another. Exactly that many zeros are added to the input, so whole
// input always ends in noHeader, and input that lacks even one byte never does.
func allowPadding(headerBytes int, noHeader error, open openFunc) openFunc {
	return func(r io.Reader) (_ io.Reader, err error) {
		p := &paddedReader{headerBytes: headerBytes, noHeader: noHeader}
		p.source.from = io.MultiReader(r, bytes.NewReader(make([]byte, headerBytes)))
		p.buffered = bufio.NewReaderSize(&p.source, 64<<10) // or the library would read ahead unseen
		p.content, err = open(p.buffered)
		return p, err
	}
}

type paddedReader struct {
	headerBytes int
	noHeader    error

	source   zeroTracker
	buffered *bufio.Reader
	content  io.Reader
	err      error
}

func (p *paddedReader) Read(data []byte) (n int, _ error) {
	if p.err != nil {
		return 0, p.err
	}
	switch n, p.err = p.content.Read(data); {
	case errors.Is(p.err, io.EOF):
		p.err = io.ErrUnexpectedEOF
	case errors.Is(p.err, p.noHeader):
		p.err = p.skipPadding()
	}
	return n, p.err
}

// skipPadding returns io.EOF if only zeros follow the last stream.
func (p *paddedReader) skipPadding() (err error) {
	streamEnd := p.source.offset - int64(p.buffered.Buffered()+p.headerBytes)
	for p.source.dataEnd <= streamEnd {
		if err != nil {
			return err
		}
		_, err = p.buffered.Discard(p.buffered.Size())
	}
	return errTrailingData
}

// A zeroTracker knows where the last byte that was not zero ended.
type zeroTracker struct {
	from            io.Reader
	offset, dataEnd int64
}

func (z *zeroTracker) Read(data []byte) (int, error) {
	n, err := z.from.Read(data)
	if used := len(bytes.TrimRight(data[:n], "\x00")); used > 0 {
		z.dataEnd = z.offset + int64(used)
	}
	z.offset += int64(n)
	return n, err
}
