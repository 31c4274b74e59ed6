package ownership

import (
	"context"
	"errors"

	"vhost-dedup/internal/store"
)

// A stale copy may have writes that no other has: those that a take-over by force
// has left behind, or those of a pool that was copied or moved. An arrival either
// goes on from them, or has them kept.

// Copied returns the local record for a pool that is not where this one was saved. It becomes
// another host with a stale copy, since the original may live on.
func (p LocalRecord) Copied(me store.Host) LocalRecord {
	if p.owns() || p.Original == "" {
		p.Original = p.Me.ID
	}
	p.Me = me
	return p
}

// MayHaveMoved reports whether the pool is a copy of the owner's that lacks none of its
// pushes. Only an operator knows whether that one still exists.
func (p LocalRecord) MayHaveMoved() bool { return p.isImageOf(p.Ownership) }

func (p LocalRecord) isImageOf(d store.Ownership) bool {
	return p.Original != "" && d.Owner.ID == p.Original && d.Since == p.Epoch && d.Noted <= p.Noted && !d.Ended
}

// resumes reports whether a claim leaves the copy its own content, which is no older than
// the version. last is from lastOfEpoch.
func (p LocalRecord) resumes(last store.Ownership) bool {
	return p.isImageOf(last) && !last.Offered && (p.Ownership == last || p.owns() && p.Ownership.Since == last.Number+1)
}

// handedOver reports whether this copy's content went whole into the offer that ended its epoch.
func (p LocalRecord) handedOver(last store.Ownership) bool {
	return last.Offered && last.Noted == p.Noted && (last.Owner.ID == p.Me.ID || last.Owner.ID == p.Original)
}

// lastOfEpoch returns the latest record of the ownership that the copy's content belongs
// to, or the zero Ownership if there is none or it is damaged. A prune deletes none that it reads.
func (v *Volume) lastOfEpoch(ctx context.Context, p LocalRecord) (d store.Ownership, err error) {
	v.mu.Lock()
	known := v.epochEnd
	v.mu.Unlock()
	switch {
	case p.Ownership.Since == p.Epoch:
		return p.Ownership, nil
	case known.Since == p.Epoch || p.Epoch == 0:
		return known, nil
	}
	for d = p.Ownership; d.Since > p.Epoch; {
		if d, err = v.world.ReadOwnership(ctx, p.Name, d.Since-1); err != nil && !errors.Is(err, store.ErrDamaged) {
			return store.Ownership{}, err
		}
	}
	if d.Since != p.Epoch {
		return store.Ownership{}, nil
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	v.epochEnd = d
	return d, nil
}

// LastPush returns the last version of the ownership that a stale copy's content belongs
// to. Unless the copy is covered, it may have writes beyond that which no other has.
func (v *Volume) LastPush(ctx context.Context) (version store.Ref, covered bool, err error) {
	p := v.LocalRecord()
	last, err := v.lastOfEpoch(ctx, p)
	return last.Version, p.Epoch == 0 || p.handedOver(last), err
}

// stage readies the record's version, and has what it would destroy kept. Both come
// before the claim: one that could not be followed up would only take the volume from
// a source that is whole.
func (v *Volume) stage(ctx context.Context, p LocalRecord, last store.Ownership) (Staged, error) {
	version := p.Ownership.Version
	staged, err := v.world.Stage(ctx, version)
	if errors.Is(err, store.ErrNotFound) {
		if now, _ := v.Refresh(ctx); now.Ownership.Version != version {
			return nil, store.ErrTaken // the owner has gone on, and tidied up
		}
	}
	if err != nil || p.Epoch == 0 || p.handedOver(last) {
		return staged, err
	}
	// It has the record's version already if a crash has come right after an installation.
	if err := v.world.Keep(ctx, p.Epoch, last.Version, version); err != nil {
		staged.Close()
		return nil, err
	}
	return staged, nil
}
