package store

import (
	"context"
	"errors"
	"fmt"
	"time"
)

var errParentPack = errors.New("a pack that it needs cannot be read")

// findParent tells a parent that was forgotten from one that the store has lost.
func (p *push) findParent(ctx context.Context) (err error) {
	ref := p.spec.Parent
	if p.parent, err = p.Find(ctx, ref); errors.Is(err, ErrNotFound) {
		var h history
		if h, err = p.readHistory(ctx, ref.Name, ref.Number-1); err != nil {
			return err
		}
		if h.isRetired(ref.Number) || len(h.slots) > 0 && h.slots[0].size == tombstoneSize {
			return ErrParentGone
		}
		err = damaged(slot{name: ref.Name, number: ref.Number}.object(), errMissing)
	}
	if errors.Is(err, ErrDamaged) {
		return fmt.Errorf("%w: %w", ErrParentGone, err)
	}
	return err
}

// verifyParent keeps a push from reporting a version that cannot be pulled.
func (p *push) verifyParent(ctx context.Context) (err error) {
	if p.parent.tree.IsHole() {
		p.needs = packSet{}
		return nil
	}
	if p.spec.SkipDedup {
		return nil
	}
	if err := p.list(ctx); err != nil {
		return err
	}
	if p.needs, err = p.verifyPacks(ctx, p.parent, p.listed); errors.Is(err, ErrDamaged) {
		return fmt.Errorf("%w: %w: %w", ErrParentGone, errParentPack, err)
	}
	for id := range p.needs {
		if err == nil && p.bad[id.String()] { // the parent may be younger than that check
			return ErrParentGone
		}
	}
	return err
}

// follow takes note of a version that comes before this one. A time that has yet to
// come is a wrong clock's, and makes nothing late.
func (p *push) follow(v Version) error {
	if p.spec.Follow == nil {
		return nil
	}
	if p.root.Settings[SettingTaken] != "" && p.root.version("", 0).olderThan(v) && !v.Taken().After(time.Now()) {
		p.root.Settings[settingLate] = "true"
	}
	return p.spec.Follow(v, p.root.Settings)
}

// followLatest comes after findSlot, so that commit meets each version that it misses.
func (p *push) followLatest(ctx context.Context) error {
	if p.spec.Follow == nil {
		return nil
	}
	switch v, err := p.Find(ctx, Ref{Name: p.spec.Name}); {
	case err == nil:
		return p.follow(v)
	case errors.Is(err, ErrNotFound):
		return nil
	case !errors.Is(err, ErrDamaged):
		return err
	}
	readable, err := p.List(ctx, p.spec.Name)
	if unlessDamage(err) != nil || len(readable) == 0 {
		return unlessDamage(err)
	}
	return p.follow(byAge(readable)[len(readable)-1])
}
