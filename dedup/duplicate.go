package dedup

import (
	"bytes"

	"go.uber.org/zap"

	"vhost-dedup/internal/base/offheap"
)

// admitDuplicateLocked waits for admission, and returns a sound stored block
// with the slot's content, or zero. It may release p.mu, but not after its last
// look at that block.
func (p *Pool) admitDuplicateLocked(s *slot) (pbn, error) {
	var compared pbn
	for {
		if err := p.admitLocked(); err != nil || s.zero || s.flags&blockCollides != 0 {
			return 0, err
		}
		b, entry := p.blocks.find(s.fingerprint)
		switch {
		case b == 0:
			return 0, nil
		case entry.flags&blockCollides != 0 && !p.verifyDuplicates:
			s.flags |= blockCollides
		case entry.flags&blockDamaged != 0:
			if !p.repairLocked(b, s.fingerprint, s.data) {
				p.blocks.index.remove(s.fingerprint, b) // store the content anew
			}
		case !p.verifyDuplicates || b == compared:
			return b, nil
		case p.compareUnlocking(b, s.data):
			compared = b
		default:
			if err := p.explainDifferenceLocked(b, s); err != nil {
				return 0, err
			}
		}
	}
}

// compareUnlocking reports whether a block can be read and holds content.
// It releases p.mu for the read.
func (p *Pool) compareUnlocking(b pbn, content []byte) bool {
	p.mu.Unlock()
	defer p.mu.Lock()
	stored := <-p.compareBuffers
	defer func() { p.compareBuffers <- stored }()
	_, err := p.device.ReadAt(stored, b.offset())
	return err == nil && bytes.Equal(stored, content)
}

// explainDifferenceLocked finds out why a block differed from content with its
// fingerprint: it was reused meanwhile, it is damaged, or the two collide.
func (p *Pool) explainDifferenceLocked(b pbn, s *slot) error {
	if err := p.admitLocked(); err != nil {
		return err
	}
	entry, err := p.blocks.get(b)
	if err != nil || entry.refs == 0 || entry.fingerprint != s.fingerprint {
		return err
	}
	stored := p.scratch[:BlockSize]
	if cause := p.rereadLocked(b, entry, stored); cause != nil {
		p.log.Error("a stored block failed its checksum", zap.Uint64("block", uint64(b)), zap.Error(cause))
		return p.failure
	}
	if bytes.Equal(stored, s.data) {
		return nil
	}
	p.log.Error("two different blocks have one fingerprint; both are kept", zap.Uint64("block", uint64(b)))
	s.flags |= blockCollides
	return p.commitLocked(&record{kind: recordFlags, block: b, fingerprint: s.fingerprint, blockFlags: blockCollides})
}

// comparers bounds the duplicates that are being compared at once.
const comparers = 16

// newScratch returns aligned memory. Its first block is for use under Pool.mu;
// the channel hands out the others for comparisons.
func newScratch() (memory []byte, compareBuffers chan []byte, err error) {
	if memory, err = offheap.Make[byte]((1 + comparers) * BlockSize); err != nil {
		return nil, nil, err
	}
	compareBuffers = make(chan []byte, comparers)
	for i := 1; i <= comparers; i++ {
		compareBuffers <- memory[i*BlockSize:][:BlockSize]
	}
	return memory, compareBuffers, nil
}
