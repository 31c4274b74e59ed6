package store

import (
	"cmp"
	"context"
	"slices"
)

// tidy deletes what killed processes have left, none of which protects anything, and old ownership records.
func (p *prune) tidy(ctx context.Context) error {
	drafts, err := p.listDrafts(ctx)
	beats, errBeats := p.listIDs(ctx, beatsPrefix)
	leases, errLeases := p.listIDs(ctx, leasesPrefix)
	if err = cmp.Or(err, errBeats, errLeases); err != nil {
		return err
	}
	var litter []string
	for _, id := range beats {
		if !slices.Contains(leases, id) {
			litter = append(litter, beatsPrefix+string(id))
		}
	}
	for _, draft := range drafts {
		if len(leases) == 0 { // or a push would have to send its pack again
			litter = append(litter, draft.Name)
		}
	}
	err = each(ctx, fanOut, litter, func(ctx context.Context, _ int, object string) error { return p.objects.Delete(ctx, object) })
	if err != nil {
		return err
	}
	return p.eachOwnedName(ctx, p.pruneOwnerships)
}
