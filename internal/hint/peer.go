package hint

import (
	"fmt"
	"io"
)

// magic opens the first message, so that a stray client is told from an agent.
const magic = "VDHP"

// Message is what an agent sends after the handshake.
type Message struct {
	Kind    Kind
	Extents []Extent // Added, Resident and Removed; valid until the next message
	File    FileID   // Name
	Path    string   // Name; raw guest text
}

// Peer is the daemon's end of a connection. It trusts nothing that it reads.
// One goroutine may be in Next while one other makes requests.
type Peer struct {
	in      messageReader
	out     io.Writer
	version uint32
	extents []Extent
}

// Accept reads an agent's greeting. The handshake goes on with Challenge, and
// ends with Welcome or Refuse. The caller keeps the duty to set deadlines on
// conn and to close it.
func Accept(conn io.ReadWriter) (*Peer, error) {
	p := &Peer{in: newMessageReader(conn), out: conn}
	kind, payload, err := p.in.next()
	if err != nil {
		return nil, err
	}
	// A later version may lengthen its greeting.
	if kind != kindHello || len(payload) < len(magic)+4 || string(payload[:len(magic)]) != magic {
		return nil, unexpected(kind, payload)
	}
	if p.version = min(le.Uint32(payload[len(magic):]), Version); p.version < oldestVersion {
		return nil, p.Refuse(fmt.Errorf("hint protocol %d is older than %d; upgrade the agent", p.version, oldestVersion))
	}
	return p, nil
}

// Challenge sends a nonce and returns the frame where the agent says it put it.
func (p *Peer) Challenge(nonce [NonceSize]byte) (Frame, error) {
	if err := writeMessage(p.out, kindChallenge, nonce[:]); err != nil {
		return 0, err
	}
	kind, payload, err := p.in.next()
	if err != nil {
		return 0, err
	}
	if kind != kindProof || len(payload) != 8 || le.Uint64(payload) >= frameLimit {
		return 0, unexpected(kind, payload)
	}
	return Frame(le.Uint64(payload)), nil
}

// Welcome accepts the agent.
func (p *Peer) Welcome() error {
	return writeMessage(p.out, kindWelcome, le.AppendUint32(nil, p.version))
}

// Refuse tells the agent why it is turned away, and returns that reason.
func (p *Peer) Refuse(reason error) error {
	text := reason.Error()
	// An agent that has already left is refused just as well.
	_ = writeMessage(p.out, kindRefusal, []byte(text[:min(len(text), maxReason)]))
	return reason
}

// RequestNames asks for the paths of at most MaxFiles files.
func (p *Peer) RequestNames(files []FileID) error {
	var payload []byte
	for _, f := range files {
		payload = appendFileID(payload, f)
	}
	return writeMessage(p.out, NameRequest, payload)
}

// Next waits for the agent's next message. It returns io.EOF once the agent
// has hung up.
func (p *Peer) Next() (Message, error) {
	kind, payload, err := p.in.next()
	if err != nil {
		return Message{}, err
	}
	switch size := len(payload); {
	case (kind == Added || kind == Resident || kind == Removed) && size > 0 && size%extentSize == 0:
		return p.parseExtents(kind, payload)
	case (kind == ScanBegin || kind == ScanEnd || kind == NamesEnd) && size == 0:
		return Message{Kind: kind}, nil
	case kind == Name && size >= fileIDSize && size <= fileIDSize+MaxPath:
		return Message{Kind: kind, File: parseFileID(payload), Path: string(payload[fileIDSize:])}, nil
	}
	return Message{}, unexpected(kind, payload)
}

func (p *Peer) parseExtents(kind Kind, payload []byte) (Message, error) {
	p.extents = p.extents[:0]
	for ; len(payload) > 0; payload = payload[extentSize:] {
		e, err := parseExtent(payload)
		if err != nil {
			return Message{}, err
		}
		p.extents = append(p.extents, e)
	}
	return Message{Kind: kind, Extents: p.extents}, nil
}

// CanPause reports whether the agent knows Pause and Resume.
func (p *Peer) CanPause() bool { return p.version >= pauseVersion }

// Ask sends Expedite, Pause or Resume.
func (p *Peer) Ask(kind Kind) error { return writeMessage(p.out, kind, nil) }
