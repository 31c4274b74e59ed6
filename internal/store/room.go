package store

import (
	"context"
	"errors"

	"vhost-dedup/internal/store/engine"
)

// withRoom makes a write that freeing a store depends on. If the store is full,
// it deletes what can go without any write, and tries once more.
func withRoom(ctx context.Context, makeRoom func(context.Context) error, write func() error) error {
	if err := write(); !errors.Is(err, engine.ErrFull) {
		return err
	}
	if err := makeRoom(ctx); err != nil {
		return err
	}
	return write()
}

func (s *Store) listDrafts(ctx context.Context) ([]engine.Object, error) {
	return s.objects.List(ctx, engine.Unfinished+engine.Draft, "")
}

// dropDrafts takes those of live writers too, who then try again.
func (s *Store) dropDrafts(ctx context.Context) error {
	drafts, err := s.listDrafts(ctx)
	if err != nil {
		return err
	}
	return each(ctx, fanOut, drafts, func(ctx context.Context, _ int, draft engine.Object) error { return s.objects.Delete(ctx, draft.Name) })
}

// makeRoom deletes the drafts, and the packs that a killed prune had let go.
func (p *prune) makeRoom(ctx context.Context) error {
	if err := p.dropDrafts(ctx); err != nil {
		return err
	}
	_, err := p.discard(ctx, p.last)
	return err
}
