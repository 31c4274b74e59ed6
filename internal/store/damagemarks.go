package store

import (
	"context"
	"errors"
	"strings"

	"vhost-dedup/internal/store/format"
)

const damagedPrefix = "damaged/" // then the ID of a pack or a version that was found bad

// damagedSet is the IDs of the packs and versions that nothing new may build on.
type damagedSet map[string]bool

func (s *Store) readDamagedSet(ctx context.Context) (damagedSet, error) {
	listed, err := s.objects.List(ctx, damagedPrefix, "")
	bad := damagedSet{}
	for _, object := range listed {
		var pack format.PackID
		if id := strings.TrimPrefix(object.Name, damagedPrefix); ID(id).valid() || pack.UnmarshalText([]byte(id)) == nil {
			bad[id] = true
		}
	}
	return bad, err
}

// markDamaged puts a pack or a version in the damagedSet.
func (s *Store) markDamaged(ctx context.Context, id string) error {
	return s.putEmpty(ctx, damagedPrefix+id)
}

// markIfDamaged keeps pushes from building on a pack that a read has found damaged. One
// that is missing, or lacks a block, may only have been pruned. A store that takes
// no writes must not hold the read up.
func (s *Store) markIfDamaged(ctx context.Context, id format.PackID, err error) {
	if !errors.Is(err, ErrDamaged) || maybePruned(err) {
		return
	}
	if _, tried := s.marked.LoadOrStore(id, true); !tried {
		ctx, cancel := context.WithTimeout(ctx, cleanupTimeout)
		defer cancel()
		_ = s.markDamaged(ctx, id.String())
	}
}
