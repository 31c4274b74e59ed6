package store

import (
	"context"
	"errors"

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

func (s *Store) listTempFiles(ctx context.Context) ([]engine.Object, error) {
	return s.objects.List(ctx, engine.TempPrefix, "")
}

// deleteTempFiles takes those of live writers too, who then try again.
func (s *Store) deleteTempFiles(ctx context.Context) error {
	tempFiles, err := s.listTempFiles(ctx)
	if err != nil {
		return err
	}
	return each(ctx, fanOut, tempFiles, func(ctx context.Context, _ int, tempFile engine.Object) error {
		return s.objects.Delete(ctx, tempFile.Name)
	})
}

// freeSpace deletes the temporary files, and the packs that a killed prune had dropped.
func (p *prune) freeSpace(ctx context.Context) error {
	if err := p.deleteTempFiles(ctx); err != nil {
		return err
	}
	_, err := p.deleteUnused(ctx, p.last)
	return err
}
