package vsock

import "encoding/binary"

const (
	headerSize = 44
	hostCID    = 2
	typeStream = 1
)

// operation is what a packet asks for (specification 5.10.6).
type operation uint16

const (
	opRequest operation = iota + 1
	opResponse
	opReset
	opShutdown
	opData
	opCreditUpdate
	opCreditRequest
)

// The flags of opShutdown say what its sender will no longer do.
const (
	shutdownReceive = 1 << 0
	shutdownSend    = 1 << 1
	shutdownBoth    = shutdownReceive | shutdownSend
)

// header is struct virtio_vsock_hdr.
type header struct {
	SrcCID, DstCID   uint64
	SrcPort, DstPort uint32
	Length           uint32 // of the payload; the buffers may be longer
	Type             uint16
	Op               operation
	Flags            uint32
	// The sender has room for BufAlloc bytes beyond the Forwarded that it has
	// passed on. Counts of bytes wrap.
	BufAlloc, Forwarded uint32
}

func parseHeader(raw *[headerSize]byte) (h header) {
	_, _ = binary.Decode(raw[:], binary.LittleEndian, &h) // the sizes match
	return h
}

func (h header) encode() (raw [headerSize]byte) {
	_, _ = binary.Encode(raw[:], binary.LittleEndian, h) // the sizes match
	return raw
}

// reply returns a packet that goes the opposite way to h.
func (h header) reply(op operation) header {
	return header{SrcCID: h.DstCID, DstCID: h.SrcCID, SrcPort: h.DstPort, DstPort: h.SrcPort, Type: h.Type, Op: op}
}
