package dedup

import (
	"slices"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/fingerprint"
)

// The functions here touch only the slots that they are given, and may run on
// any goroutine. They take a few blocks at a time, so that each is copied and
// hashed while the processor has it at hand.

func (p *Pool) fingerprints(slots []*slot) (fps [fingerprint.Lanes]core.Fingerprint) {
	var data [fingerprint.Lanes]*[BlockSize]byte
	for i, s := range slots {
		data[i] = (*[BlockSize]byte)(s.data)
	}
	p.meta.Fingerprints(fps[:], data[:len(slots)])
	return fps
}

// copyIn takes the requests' bytes into the slots, and hashes those copies.
func (p *Pool) copyIn(slots []*slot) {
	for few := range slices.Chunk(slots, fingerprint.Lanes) {
		content := make([]*slot, 0, fingerprint.Lanes)
		for _, s := range few {
			s.err, s.place, s.collides, s.compared = nil, 0, false, false
			if s.request.Op == OpWriteZeroes {
				clear(s.data[s.lo:s.hi])
			} else {
				s.err = s.request.Payload.CopyIn(s.data[s.lo:s.hi], s.payloadOffset())
			}
			if s.zero, s.fingerprint = core.IsZero(s.data), (core.Fingerprint{}); !s.zero {
				content = append(content, s)
			}
		}
		fps := p.fingerprints(content)
		for i, s := range content {
			s.fingerprint = fps[i]
		}
	}
}

// verify checks what the disk has put into the slots, and gives the readers
// those blocks that are intact.
func (p *Pool) verify(slots []*slot) {
	for few := range slices.Chunk(slots, fingerprint.Lanes) {
		fps := p.fingerprints(few)
		for i, s := range few {
			if s.intact = fps[i] == s.fingerprint; s.intact && s.reads() {
				s.copyOut()
			}
		}
	}
}

// copyOut requires verified content.
func (s *slot) copyOut() {
	s.err, s.copied = s.request.Payload.CopyOut(s.data[s.lo:s.hi], s.payloadOffset()), true
}
