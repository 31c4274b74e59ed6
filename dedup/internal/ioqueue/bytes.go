package ioqueue

import (
	"slices"

	"vhost-dedup/dedup/internal/blockstore"
	"vhost-dedup/dedup/internal/core"
)

// The functions here touch only the slots that they are given, and may run on
// any goroutine. They take a few blocks at a time, so that each is copied and
// hashed while the processor has it at hand.

func (e *Engine) fingerprints(slots []*slot) (fps [blockstore.HashLanes]core.Fingerprint) {
	var data [blockstore.HashLanes]*[core.BlockSize]byte
	for i, s := range slots {
		data[i] = (*[core.BlockSize]byte)(s.Data)
	}
	e.Store.Fingerprints(fps[:], data[:len(slots)])
	return fps
}

// copyIn takes the requests' bytes into the slots, and hashes those copies.
func (e *Engine) copyIn(slots []*slot) {
	for few := range slices.Chunk(slots, blockstore.HashLanes) {
		content := make([]*slot, 0, blockstore.HashLanes)
		for _, s := range few {
			s.err, s.Place, s.collides, s.compared = nil, 0, false, false
			if s.request.Op == OpWriteZeroes {
				clear(s.Data[s.lo:s.hi])
			} else {
				s.err = s.request.Payload.CopyIn(s.Data[s.lo:s.hi], s.payloadOffset())
			}
			if s.zero, s.fingerprint = core.IsZero(s.Data), (core.Fingerprint{}); !s.zero {
				content = append(content, s)
			}
		}
		fps := e.fingerprints(content)
		for i, s := range content {
			s.fingerprint = fps[i]
		}
	}
}

// verify checks what the disk has put into the slots, and gives the readers
// those blocks that are intact.
func (e *Engine) verify(slots []*slot) {
	for few := range slices.Chunk(slots, blockstore.HashLanes) {
		fps := e.fingerprints(few)
		for i, s := range few {
			if s.intact = fps[i] == s.fingerprint; s.intact && s.reads() {
				s.copyOut()
			}
		}
	}
}

// copyOut requires verified content.
func (s *slot) copyOut() {
	s.err, s.copied = s.request.Payload.CopyOut(s.Data[s.lo:s.hi], s.payloadOffset()), true
}
