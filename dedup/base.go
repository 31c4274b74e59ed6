package dedup

import (
	"cmp"
	"errors"
	"fmt"

	"vhost-dedup/dedup/internal/catalog"
	"vhost-dedup/dedup/internal/journal"
)

// MaxRefLength bounds a reference: the caller's name for one version in one
// remote, in UTF-8. Equal references must mean equal content, for ever. The pool
// stores them as they are, so they should hold no secret.
const MaxRefLength = catalog.MaxRefLength

// SetBase ends a push. It durably makes a result of StageSnapshot the volume's base,
// in place of any other, and notes that it equals the version ref. The snapshot
// is then the pool's: its Abandon does nothing, and it must not be used otherwise.
//
// Copies inherit the base, which lasts as long as any volume has it.
func (v *Volume) SetBase(snapshot *Volume, ref string) error {
	if err := v.SwapBase(snapshot, ref); err != nil {
		return err
	}
	return v.pool.collect()
}

// FreeBases frees the bases that SwapBase has left. So does the next Open.
func (p *Pool) FreeBases() error {
	pace := p.newPacer()
	pace.hushes = true
	return p.collectAt(pace)
}

// SwapBase is SetBase in constant time. The former base keeps its space until FreeBases.
func (v *Volume) SwapBase(snapshot *Volume, ref string) error {
	const frozen = catalog.Staged | catalog.ReadOnly
	if err := catalog.CheckRef(ref); err != nil {
		return err
	}
	return snapshot.amend(journal.Record{Kind: journal.Keep, Source: v.id, Ref: ref}, func() error {
		if snapshot.pool != v.pool || snapshot == v || snapshot.state.Flags&frozen != frozen || v.state.Flags&catalog.Kept != 0 {
			return fmt.Errorf("%w base: it must be a staged snapshot in the same pool", ErrInvalid)
		}
		return v.state.Permit(false, 0)
	})
}

// DropBase durably leaves the volume without a base, so that its next push reads
// all of it. See BaseBytes for what that frees.
func (v *Volume) DropBase() error {
	if err := v.amend(journal.Record{Kind: journal.Detach, Flags: journal.FromBase}, always); err != nil {
		return err
	}
	return v.pool.collect()
}

func (v *Volume) baseRefLocked() string {
	if base := v.pool.meta.Catalog.Get(v.state.Base); base != nil {
		return base.Ref
	}
	return ""
}

// collect removes the kept volumes that nothing refers to. If that is cut short,
// the next Open finishes it.
func (p *Pool) collect() error { return p.collectAt(p.newPacer()) }

func (p *Pool) collectAt(pace *pacer) error {
	p.fetcher.tell(func() {}) // a Fill may be waiting for a volume that is gone
	for {
		p.meta.Mu.Lock()
		none := p.meta.Catalog.Orphan() == nil
		p.meta.Mu.Unlock()
		if none {
			return nil
		}
		orphan, err := p.condemn()
		if orphan != nil {
			if orphan.feed != nil {
				orphan.feed.end()
			}
			err = cmp.Or(err, orphan.reclaim(pace))
		}
		if errors.Is(err, errClosed) {
			return nil
		}
		if err != nil {
			return err
		}
	}
}

// condemn chooses and hides an orphan in one hold of the lock, since a pull may
// take it up at any time before.
func (p *Pool) condemn() (orphan *Volume, err error) {
	err = p.change(func() error {
		s := p.meta.Catalog.Orphan()
		if s == nil {
			return nil
		}
		err := p.meta.CommitLocked(&journal.Record{Kind: journal.Update, Volume: s.ID, Size: s.Size, Flags: uint16(s.Flags | catalog.Dying)})
		if err == nil {
			orphan = p.volumes[s.ID]
		}
		return err
	})
	return orphan, err
}
