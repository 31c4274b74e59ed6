package scrub

import (
	"errors"
	"slices"

	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/blockstore"
	"vhost-dedup/dedup/internal/check"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/ledger"
	"vhost-dedup/dedup/internal/space"
)

func (r *run) data() error {
	k, err := r.Store.NewPacker(space.Random)
	if err != nil {
		return err
	}
	defer k.Close()
	var fromMemory, fetched int64
	content := make([]byte, core.BlockSize)
	err = r.Store.VerifyAll(r.job, func(b blocks.Block, failure error) error {
		if r.report.Blocks++; failure == nil && b.Flags&blocks.Damaged == 0 {
			return nil
		}
		damaged, err := r.Store.Reread(b, content)
		switch {
		case !damaged || err != nil || b.Flags&blocks.Collides != 0:
		case r.findCopy(b, content):
			err = r.rewrite(k, b, content, &fromMemory)
		case r.Fetch != nil && r.Fetch(r.job.Ctx, b.Fingerprint, content) && r.holds(content, b):
			err = r.rewrite(k, b, content, &fetched)
		}
		if errors.Is(err, core.ErrMetadataDamaged) {
			r.outcome.Damaged++
			check.Note(&r.report.Problems, "block %d can be neither marked nor repaired: %v", b.ID, err)
			return nil
		}
		return err
	})
	if r.outcome.Repaired += fromMemory + fetched; fromMemory > 0 {
		check.Note(&r.report.Repaired, "%d damaged blocks; written again from copies in memory", fromMemory)
	}
	if fetched > 0 {
		check.Note(&r.report.Repaired, "%d damaged blocks; fetched and written again", fetched)
	}
	return err
}

func (r *run) holds(content []byte, b blocks.Block) bool {
	return r.Store.Fingerprint(content) == b.Fingerprint
}

// findCopy fills content from the host cache or a guest, verified.
func (r *run) findCopy(b blocks.Block, content []byte) bool {
	cached := func(owner core.VolumeID) bool { return r.Store.Peek(b, owner, content) }
	return slices.ContainsFunc(ledger.Get(r.Ledger, r.cacheOwners), cached) || r.Borrow != nil && r.Borrow(b.Fingerprint, content) && r.holds(content, b)
}

// cacheOwners returns all that have pages of their own in the host cache.
func (r *run) cacheOwners(tx *ledger.Tx) []core.VolumeID {
	return append([]core.VolumeID{0}, tx.Catalog.Private()...)
}

func (r *run) rewrite(k *blockstore.Packer, b blocks.Block, content []byte, count *int64) error {
	repaired, err := r.Rewrite(k, b, content)
	if repaired {
		*count++
	}
	return err
}

// Rewrite moves a damaged block to a sound place, if the pool has one.
func (s *Scrubber) Rewrite(k *blockstore.Packer, b blocks.Block, content []byte) (repaired bool, err error) {
	_, err = k.Put([]blockstore.PackItem{k.Encode(b, content, false)}, func(tx *ledger.Tx, it *blockstore.PackItem) (bool, error) {
		now, same, err := tx.Current(b)
		if same {
			_, err = s.Store.Repair(tx, now, it.To)
		}
		repaired = same && err == nil
		return same, err
	})
	if errors.Is(err, core.ErrNoSpace) || errors.Is(err, core.ErrDataWrite) {
		s.Log.Failure("could not repair a damaged block", err)
		return repaired, nil
	}
	return repaired, err
}
