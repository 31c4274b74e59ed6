package hint

import (
	"errors"
	"fmt"
	"io"
)

// ErrRefused reports that the daemon turned the agent away.
var ErrRefused = errors.New("the daemon refused the agent")

// flushSize is how much a Client queues before it writes without being asked.
const flushSize = 32 << 10

// A Prover puts nonce at the start of a page of the guest's memory, the same
// page on every call, and returns that page's frame.
type Prover func(nonce []byte) (Frame, error)

// Client is the agent's end of a connection. Its sending methods only queue:
// Flush writes, and reports the first error of any write. One goroutine may be
// in NextRequest while one other sends.
type Client struct {
	in  messageReader
	out io.Writer
	err error

	// An extent moves from last, where it can still grow, to extents, the
	// payload of a message of this kind, and then to queued.
	kind    Kind
	last    Extent
	extents []byte
	queued  []byte
}

// Connect performs the agent's half of the handshake. The caller keeps the
// duty to set deadlines on conn and to close it.
func Connect(conn io.ReadWriter, prove Prover) (*Client, error) {
	c := &Client{in: newMessageReader(conn), out: conn}
	if err := writeMessage(conn, kindHello, le.AppendUint32([]byte(magic), Version)); err != nil {
		return nil, err
	}
	for {
		kind, payload, err := c.in.next()
		switch {
		case err != nil:
			return nil, err
		case kind == kindRefusal && len(payload) <= maxReason:
			return nil, fmt.Errorf("%w: %q", ErrRefused, payload)
		case kind == kindWelcome && len(payload) == 4 && le.Uint32(payload) >= oldestVersion && le.Uint32(payload) <= Version:
			return c, nil
		case kind != kindChallenge || len(payload) != NonceSize:
			return nil, unexpected(kind, payload)
		}
		frame, err := prove(payload)
		if err != nil {
			return nil, err
		}
		if err := writeMessage(conn, kindProof, le.AppendUint64(nil, uint64(frame))); err != nil {
			return nil, err
		}
	}
}

// Send queues an extent of any length as Added, Resident or Removed. Extents
// that continue each other are sent as one.
func (c *Client) Send(kind Kind, e Extent) {
	if kind != c.kind {
		c.endExtents()
		c.kind = kind
	}
	for e.Pages > 0 {
		if c.last.Pages == 0 || c.last.Pages == MaxExtentPages || !c.last.continuedBy(e) {
			c.endExtent()
			c.last = Extent{File: e.File, Page: e.Page, Frame: e.Frame}
		}
		n := min(e.Pages, MaxExtentPages-c.last.Pages)
		c.last.Pages += n
		e.Page += uint64(n)
		e.Frame += Frame(n)
		e.Pages -= n
	}
}

// Mark queues ScanBegin, ScanEnd or NamesEnd.
func (c *Client) Mark(kind Kind) {
	c.endExtents()
	c.queue(kind, nil)
}

// Name queues the path of a file, cut to MaxPath bytes.
func (c *Client) Name(file FileID, path string) {
	c.endExtents()
	c.queue(Name, append(appendFileID(nil, file), path[:min(len(path), MaxPath)]...))
}

// Flush writes all that is queued. After an error the Client is of no more use.
func (c *Client) Flush() error {
	c.endExtents()
	c.write()
	return c.err
}

// Request is what the daemon sends after the handshake.
type Request struct {
	Kind Kind
	// Files are those of a NameRequest. The answer is a Name for each that was
	// found, then the mark NamesEnd.
	Files []FileID
}

// NextRequest waits for the daemon's next message.
func (c *Client) NextRequest() (Request, error) {
	kind, payload, err := c.in.next()
	switch {
	case err != nil:
		return Request{}, err
	case (kind == Expedite || kind == Pause || kind == Resume) && len(payload) == 0:
		return Request{Kind: kind}, nil
	case kind != NameRequest || len(payload)%fileIDSize != 0 || len(payload) > MaxFiles*fileIDSize:
		return Request{}, unexpected(kind, payload)
	}
	files := make([]FileID, len(payload)/fileIDSize)
	for i := range files {
		files[i] = parseFileID(payload[i*fileIDSize:])
	}
	return Request{kind, files}, nil
}

func (c *Client) endExtent() {
	if c.last.Pages == 0 {
		return
	}
	c.extents = appendExtent(c.extents, c.last)
	c.last = Extent{}
	if len(c.extents) == maxPayload {
		c.endExtents()
	}
}

func (c *Client) endExtents() {
	c.endExtent()
	if len(c.extents) > 0 {
		c.queue(c.kind, c.extents)
		c.extents = c.extents[:0]
	}
}

func (c *Client) queue(kind Kind, payload []byte) {
	c.queued = appendMessage(c.queued, kind, payload)
	if len(c.queued) >= flushSize {
		c.write()
	}
}

func (c *Client) write() {
	if c.err == nil && len(c.queued) > 0 {
		_, c.err = c.out.Write(c.queued)
	}
	c.queued = c.queued[:0]
}
