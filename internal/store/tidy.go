package store

import (
	"cmp"
	"context"
	"slices"
)

// deleteLeftovers deletes what killed processes have left, none of which protects anything, and old ownership records.
func (p *prune) deleteLeftovers(ctx context.Context) error {
	tempFiles, err := p.listTempFiles(ctx)
	heartbeats, errHeartbeats := p.listIDs(ctx, heartbeatsPrefix)
	leases, errLeases := p.listIDs(ctx, leasesPrefix)
	if err = cmp.Or(err, errHeartbeats, errLeases); err != nil {
		return err
	}
	var leftovers []string
	for _, id := range heartbeats {
		if !slices.Contains(leases, id) {
			leftovers = append(leftovers, heartbeatsPrefix+string(id))
		}
	}
	for _, tempFile := range tempFiles {
		if len(leases) == 0 { // or a push would have to send its pack again
			leftovers = append(leftovers, tempFile.Name)
		}
	}
	err = each(ctx, fanOut, leftovers, func(ctx context.Context, _ int, object string) error { return p.objects.Delete(ctx, object) })
	if err != nil {
		return err
	}
	return p.eachOwnedName(ctx, p.pruneOwnerships)
}
