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
		for rest := few; len(rest) > 0; {
			rest = rest[fill(rest):]
		}
		for _, s := range few {
			s.Place, s.collides, s.compared = 0, false, false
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

// fill takes bytes into the first slot and those that continue it, and returns their number.
func fill(slots []*slot) int {
	first := slots[0]
	data, joined := join(slots)
	var err error
	if first.request.Op == OpWriteZeroes {
		clear(data)
	} else {
		err = first.request.Payload.CopyIn(data, first.payloadOffset())
	}
	for _, s := range joined {
		s.err = err
	}
	return len(joined)
}

// join returns the first slot with those that continue it, and the bytes that their request covers.
// One long copy is quicker than several.
func join(slots []*slot) (data []byte, joined []*slot) {
	n := 1
	for n < len(slots) && slots[n].continues(slots[n-1]) {
		n++
	}
	return slots[0].Data[slots[0].lo : (n-1)*core.BlockSize+slots[n-1].hi], slots[:n]
}

// continues reports whether s follows another slot both in their request and in memory.
func (s *slot) continues(before *slot) bool {
	return s.request == before.request && s.lbn == before.lbn+1 && s.chunk == before.chunk && s.index == before.index+1 && !s.copied
}

// verify checks what the disk has put into the slots, and gives the readers
// those blocks that are intact.
func (e *Engine) verify(slots []*slot) {
	for few := range slices.Chunk(slots, blockstore.HashLanes) {
		fps, verified := e.fingerprints(few), make([]*slot, 0, blockstore.HashLanes)
		for i, s := range few {
			if s.intact = fps[i] == s.fingerprint; s.intact && s.reads() {
				verified = append(verified, s)
			}
		}
		copyOut(verified)
	}
}

// checkLoans fingerprints what a cache has copied.
func (e *Engine) checkLoans(loans []Loan) {
	for len(loans) > 0 {
		var few [blockstore.HashLanes]*Loan
		var data [blockstore.HashLanes]*[core.BlockSize]byte
		var fps [blockstore.HashLanes]core.Fingerprint
		n := 0
		for ; len(loans) > 0 && n < len(few); loans = loans[1:] {
			if l := &loans[0]; l.Copied {
				few[n], data[n] = l, (*[core.BlockSize]byte)(l.Block)
				n++
			}
		}
		e.Store.Fingerprints(fps[:], data[:n])
		for i, l := range few[:n] {
			l.Found = fps[i]
		}
	}
}

// copyOut requires verified content. It passes over slots that have been copied.
func copyOut(slots []*slot) {
	for len(slots) > 0 {
		first := slots[0]
		if first.copied {
			slots = slots[1:]
			continue
		}
		data, joined := join(slots)
		err := first.request.Payload.CopyOut(data, first.payloadOffset())
		for _, s := range joined {
			s.err, s.copied = err, true
		}
		slots = slots[len(joined):]
	}
}
