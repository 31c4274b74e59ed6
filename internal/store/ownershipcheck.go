package store

import (
	"context"
	"fmt"
	"slices"
)

func (c *check) checkOwnerships(ctx context.Context) error {
	return c.eachOwnedName(ctx, func(ctx context.Context, name string) error {
		found, err := c.newOwnershipScan(name).findDamage(ctx)
		if len(found) == 0 || err != nil {
			return err
		}
		// An owner or a prune that runs meanwhile can make a record seem missing, but not the same one twice.
		again, err := c.newOwnershipScan(name).findDamage(ctx)
		c.mu.Lock()
		defer c.mu.Unlock()
		for _, damage := range again {
			if err == nil && slices.ContainsFunc(found, func(first error) bool { return first.Error() == damage.Error() }) {
				err = c.addProblem(damage)
			}
		}
		return err
	})
}

// findDamage also finds the gaps that no prune can have made.
func (s *ownershipScan) findDamage(ctx context.Context) ([]error, error) {
	var newest, next recordInChain
	missing := func(number uint32, cause error) {
		s.damage = append(s.damage, damaged(numbered(ownershipsOf(s.name), number), cause))
	}
	for d := range ownershipChain(s.newestFirst(ctx), ownershipTail) {
		if next.Number == 0 {
			newest = d
		} else if gap := next.Number - 1; gap > d.Number && (gap+ownershipTail > newest.Number || !mayBePrunedBetween(d, next)) {
			missing(gap, errMissing)
		}
		next = d
	}
	if next.Number > 1 {
		missing(next.Number-1, errMissing)
	}
	// An owner forgets a version only after it has written a record with a later one.
	if version := newest.Version; version != (Ref{}) && !newest.Ended && !s.isLive(ctx, version) &&
		slices.ContainsFunc(s.live[version.Name], func(v Version) bool { return v.Ref.Number > version.Number }) {
		missing(newest.Number+1, fmt.Errorf("%w, unless %s, which the ownership record before it names, was forgotten by force", errMissing, version))
	}
	return s.damage, s.err
}

// mayBePrunedBetween gives a damaged record the benefit of the doubt.
func mayBePrunedBetween(before, after recordInChain) bool {
	return before.Since == 0 || after.Since <= before.Number && before.outdated
}
