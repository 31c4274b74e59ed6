package store

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"vhost-dedup/internal/store/engine"
)

// retryWhenFull makes a write that freeing a store depends on. If the store is full,
// it deletes what can go without any write, and tries once more.
func retryWhenFull(ctx context.Context, freeSpace func(context.Context) error, write func() error) error {
	if err := write(); !errors.Is(err, engine.ErrFull) {
		return err
	}
	if err := freeSpace(ctx); err != nil {
		return err
	}
	return write()
}

func (s *Store) listTempFiles(ctx context.Context) (names []string, err error) {
	listed, err := s.objects.List(ctx, engine.TempPrefix, "")
	for _, object := range listed {
		names = append(names, object.Name)
	}
	return names, err
}

// deleteTempFiles takes those of live writers too, who then try again.
func (s *Store) deleteTempFiles(ctx context.Context) error {
	tempFiles, err := s.listTempFiles(ctx)
	if err != nil {
		return err
	}
	return s.deleteAll(ctx, tempFiles)
}

// freeSpace deletes the temporary files, and the packs that a killed prune had dropped.
func (p *prune) freeSpace(ctx context.Context) error {
	if err := p.deleteTempFiles(ctx); err != nil {
		return err
	}
	_, err := p.deleteUnused(ctx, p.last)
	return err
}

// deleteLeftovers deletes what killed processes have left, none of which protects
// anything, and old ownership records.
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
	if len(leases) == 0 { // or a push would have to send its pack again
		leftovers = append(leftovers, tempFiles...)
	}
	if err := p.deleteAll(ctx, leftovers); err != nil {
		return err
	}
	return p.eachOwnedName(ctx, p.pruneOwnerships)
}
