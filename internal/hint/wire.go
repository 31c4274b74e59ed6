// Package hint is the protocol in which a guest's agent tells the daemon what
// its page cache holds. docs/hint-protocol.md specifies it.
//
// The package is linked into the agent, so it uses the standard library alone.
package hint

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
)

const (
	// Version is the newest protocol version that this package speaks.
	Version = 2
	// DefaultPort is the vsock port that agents dial.
	DefaultPort = 7412
	// PageSize is the unit of frames and offsets, whatever the guest's own.
	PageSize = 4096
	// MaxExtentPages is the longest extent.
	MaxExtentPages = 512
	// MaxFiles is the most files that one name request may list.
	MaxFiles = 256
	// MaxPath is the longest path, in bytes.
	MaxPath = 4096
	// NonceSize is the length of a challenge.
	NonceSize = 32

	oldestVersion = 1
	pauseVersion  = 2 // brought Pause and Resume

	headerSize = 4
	fileIDSize = 12
	extentSize = fileIDSize + 20
	maxPayload = 512 * extentSize
	maxReason  = 256
	// frameLimit keeps the byte address of every frame within 64 bits.
	frameLimit = 1 << 52
)

// ErrMalformed reports a message that breaks the protocol.
var ErrMalformed = errors.New("malformed hint message")

// Kind is a message's type. The numbers are part of the protocol.
type Kind uint16

// The handshake.
const (
	kindHello     Kind = 1
	kindChallenge Kind = 2
	kindProof     Kind = 3
	kindWelcome   Kind = 4
	kindRefusal   Kind = 5
)

// What an agent sends after the handshake.
const (
	Added     Kind = 16 // pages entered the page cache; their data may follow
	Resident  Kind = 17 // pages hold their data now
	Removed   Kind = 18 // pages left the page cache
	ScanBegin Kind = 19
	ScanEnd   Kind = 20 // whatever was not mentioned since ScanBegin is gone
	Name      Kind = 21 // the path of one file that the daemon asked about
	NamesEnd  Kind = 22 // no more answers to the last name request
)

// What the daemon sends after the handshake.
const (
	NameRequest Kind = 32
	Expedite    Kind = 33 // the guest is borrowing its own pages, so late hints cost it reads
	Pause       Kind = 34 // hints do not pay, so the agent need not watch for changes
	Resume      Kind = 35 // it should watch again, and scan for what it has missed
)

// Frame is a guest-physical address divided by PageSize.
type Frame uint64

// FileID names a file inside a guest. The zero FileID means "not known".
type FileID struct {
	Device uint32 // of the filesystem, as major<<20 | minor
	Inode  uint64
}

// Extent is a run of pages that are adjacent both in a file and in memory.
type Extent struct {
	File  FileID
	Page  uint64 // offset in the file, in pages
	Frame Frame
	Pages uint32
}

// continuedBy reports whether next starts where e ends.
func (e Extent) continuedBy(next Extent) bool {
	return next.Frame == e.Frame+Frame(e.Pages) && next.File == e.File &&
		(e.File == FileID{} || next.Page == e.Page+uint64(e.Pages))
}

var le = binary.LittleEndian

func appendFileID(b []byte, f FileID) []byte {
	return le.AppendUint64(le.AppendUint32(b, f.Device), f.Inode)
}

func parseFileID(b []byte) FileID {
	return FileID{Device: le.Uint32(b), Inode: le.Uint64(b[4:])}
}

func appendExtent(b []byte, e Extent) []byte {
	b = le.AppendUint32(appendFileID(b, e.File), e.Pages)
	return le.AppendUint64(le.AppendUint64(b, e.Page), uint64(e.Frame))
}

func parseExtent(b []byte) (Extent, error) {
	e := Extent{
		File:  parseFileID(b),
		Pages: le.Uint32(b[12:]),
		Page:  le.Uint64(b[16:]),
		Frame: Frame(le.Uint64(b[24:])),
	}
	if e.Pages == 0 || e.Pages > MaxExtentPages || e.Frame > frameLimit-Frame(e.Pages) {
		return Extent{}, fmt.Errorf("%w: extent of %d pages at frame %#x", ErrMalformed, e.Pages, e.Frame)
	}
	return e, nil
}

func appendMessage(b []byte, kind Kind, payload []byte) []byte {
	b = le.AppendUint16(le.AppendUint16(b, uint16(kind)), uint16(len(payload)))
	return append(b, payload...)
}

func writeMessage(w io.Writer, kind Kind, payload []byte) error {
	_, err := w.Write(appendMessage(nil, kind, payload))
	return err
}

func unexpected(kind Kind, payload []byte) error {
	return fmt.Errorf("%w: unexpected type %d with %d bytes", ErrMalformed, kind, len(payload))
}

// messageReader splits a stream into messages, in a buffer of fixed size.
type messageReader struct{ in *bufio.Reader }

func newMessageReader(r io.Reader) messageReader {
	return messageReader{bufio.NewReaderSize(r, headerSize+maxPayload)}
}

// next returns a payload that is valid until the following call. The error is
// io.EOF only if the stream ended between two messages.
func (r messageReader) next() (Kind, []byte, error) {
	message, err := r.in.Peek(headerSize)
	if err == nil {
		size := int(le.Uint16(message[2:]))
		if size > maxPayload {
			return 0, nil, fmt.Errorf("%w: %d bytes, over the limit of %d", ErrMalformed, size, maxPayload)
		}
		message, err = r.in.Peek(headerSize + size)
	}
	if errors.Is(err, io.EOF) && len(message) > 0 {
		return 0, nil, io.ErrUnexpectedEOF
	}
	if err != nil {
		return 0, nil, err
	}
	_, err = r.in.Discard(len(message))
	return Kind(le.Uint16(message)), message[headerSize:], err
}
