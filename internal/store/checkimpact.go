package store

import (
	"context"
	"errors"

	"vhost-dedup/internal/store/format"
)

// reportAffected reports each bad pack with the roots that it affects, and returns the
// packs and versions that nothing may build on.
func (c *check) reportAffected(ctx context.Context, roots []Pin) (damagedSet, error) {
	if len(c.badPacks) == 0 {
		return nil, nil
	}
	problems, found := map[format.PackID]*Problem{}, damagedSet{}
	for id, d := range c.badPacks {
		problems[id] = &Problem{Object: d.object, Cause: d.cause.Error()}
	}
	for _, root := range roots {
		damagedPacks := map[format.PackID]bool{}
		if err := c.findDamagedPacks(ctx, root.Version.tree, format.TopLevel, damagedPacks); err != nil {
			return nil, err
		}
		if len(damagedPacks) == 0 {
			continue
		}
		// What was let go during the check may rightly have been pruned.
		if err := c.stillThere(ctx, root); errors.Is(err, ErrNotFound) {
			continue
		} else if unlessDamage(err) != nil {
			return nil, err
		}
		for id := range damagedPacks {
			if p := problems[id]; root.ID != "" {
				p.Pins = append(p.Pins, root.ID)
			} else {
				p.Versions = append(p.Versions, root.Version.Ref)
				found[string(root.Version.Ref.ID)] = true
			}
		}
	}
	for id, p := range problems {
		if !maybePruned(c.badPacks[id]) || len(p.Versions)+len(p.Pins) > 0 {
			c.report.Problems = append(c.report.Problems, *p)
			found[id.String()] = true
		}
	}
	return found, nil
}

func (c *check) stillThere(ctx context.Context, root Pin) (err error) {
	if root.ID == "" {
		_, err = c.Find(ctx, root.Version.Ref)
	} else {
		_, err = c.FindPin(ctx, root.ID)
	}
	return err
}

// findDamagedPacks adds the packs in which a tree needs something that is bad.
func (c *check) findDamagedPacks(ctx context.Context, at format.Location, level int, damagedPacks map[format.PackID]bool) error {
	if at.IsHole() {
		return nil
	}
	if err := c.addIfDamaged(format.Run{Count: 1, At: at}, damagedPacks); err != nil {
		return err
	}
	page, err := c.uncached.page(ctx, at, level)
	if err != nil {
		return unlessDamage(err)
	}
	if level == 0 {
		for i := 0; err == nil && i < len(page.Runs); i++ {
			err = c.addIfDamaged(page.Runs[i], damagedPacks)
		}
		return err
	}
	for _, child := range children(page) {
		if err := c.findDamagedPacks(ctx, child, level-1, damagedPacks); err != nil {
			return err
		}
	}
	return nil
}

func (c *check) addIfDamaged(r format.Run, damagedPacks map[format.PackID]bool) error {
	id := r.At.Pack
	if c.badPacks[id] == nil || damagedPacks[id] {
		return nil
	}
	bad, err := c.bad.of(id)
	for i := range int(r.Count) {
		if bad.has(r.At.Plus(i).Ordinal) {
			damagedPacks[id] = true
		}
	}
	return err
}
