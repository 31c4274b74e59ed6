package dedup

import (
	"errors"
	"fmt"

	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/catalog"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/ledger"
	"vhost-dedup/dedup/internal/space"
)

func (s *scrub) data() error {
	p := s.pool
	k, err := p.newPacker(space.Random)
	if err != nil {
		return err
	}
	defer k.close()
	p.meta.Files.Device.Forget() // where O_DIRECT does not work
	before, content := s.outcome.Repaired, make([]byte, BlockSize)
	var fetched int64
	err = s.sweepStored(p.meta.Files.Device, func(b blocks.Block, failure error) error {
		if s.report.Blocks++; failure == nil && b.Flags&blocks.Damaged == 0 {
			return nil
		}
		damaged, err := p.judge(b, content)
		if damaged && err == nil && s.findCopy(b, content) {
			err = s.rewrite(k, b, content)
		} else if repaired := s.outcome.Repaired; damaged && err == nil && s.fetchCopy(b, content) {
			err = s.rewrite(k, b, content)
			fetched += s.outcome.Repaired - repaired
		}
		if errors.Is(err, ErrMetadataDamaged) {
			s.outcome.Damaged++
			note(&s.report.Problems, "block %d can be neither marked nor repaired: %v", b.ID, err)
			return nil
		}
		return err
	})
	if n := s.outcome.Repaired - before - fetched; n > 0 {
		note(&s.report.Repaired, "%d damaged blocks; written again from copies in memory", n)
	}
	if fetched > 0 {
		note(&s.report.Repaired, "%d damaged blocks; fetched and written again", fetched)
	}
	return err
}

// judge reads a suspect block again, and marks it as damaged or as sound. One
// that has been freed or moved meanwhile is neither.
func (p *Pool) judge(b blocks.Block, content []byte) (damaged bool, err error) {
	failure := p.meta.ReadBlock(b, content)
	if failure == nil {
		_, err := p.mark(b, blocks.Damaged, false)
		return false, err
	}
	if ledger.Unreadable(failure) {
		if err := p.meta.Files.Answers(); err != nil {
			return false, fmt.Errorf("the data %w: %w", core.ErrUnreadable, err)
		}
	}
	return p.markDamaged(b)
}

// findCopy fills content from the host cache or a guest, verified.
func (s *scrub) findCopy(b blocks.Block, content []byte) bool {
	p := s.pool
	if b.Flags&blocks.Collides != 0 {
		return false
	}
	stored := make([]byte, BlockSize)
	for _, owner := range p.cacheOwners() {
		if p.host.Peek(b.Location, owner, stored) && p.meta.Verify(content, stored[:b.Location.Length()], b.Fingerprint) {
			return true
		}
	}
	return s.borrow != nil && s.borrow(b.Fingerprint, content) && p.meta.Fingerprint(content) == b.Fingerprint
}

// fetchCopy fills content from the scrub's caller, verified.
func (s *scrub) fetchCopy(b blocks.Block, content []byte) bool {
	if s.fetch == nil || b.Flags&blocks.Collides == blocks.Collides {
		return false
	}
	return s.fetch(s.ctx, b.Fingerprint, content) && s.pool.meta.Verify(make([]byte, BlockSize), content, b.Fingerprint)
}

// cacheOwners returns all that have pages of their own in the host cache.
func (p *Pool) cacheOwners() []core.VolumeID {
	if p.host == nil {
		return nil
	}
	p.meta.Mu.Lock()
	defer p.meta.Mu.Unlock()
	owners := []core.VolumeID{0}
	for id, v := range p.volumes {
		if v.state.Flags&catalog.Private != 0 {
			owners = append(owners, id)
		}
	}
	return owners
}

// rewrite moves a damaged block to a sound place, if the pool has one.
func (s *scrub) rewrite(k *packer, b blocks.Block, content []byte) error {
	p := s.pool
	_, err := k.put([]packItem{{Block: b, stored: content}}, func(it *packItem) (bool, error) {
		now, same, err := p.meta.CurrentLocked(b)
		if !same {
			return false, err
		}
		now.Location, now.Flags = it.to, 0
		if err = p.meta.SetBlockLocked(now); err == nil {
			s.outcome.Repaired++
			p.repaired.Add(1)
		}
		return true, err
	})
	if errors.Is(err, ErrNoSpace) || errors.Is(err, errDataWrite) {
		p.logError("could not repair a damaged block", err)
		return nil
	}
	return err
}
