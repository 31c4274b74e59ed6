package backup

import (
	"context"
	"sync"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/store"
)

// A source is a snapshot as the store reads it.
type source struct {
	volume            *dedup.Volume
	sinceBase, urgent bool
	progress          func(done, total int64) // may be nil

	mu          sync.Mutex
	done, total int64
}

func (s *source) walk(ctx context.Context, visit func(store.Extent) error) error {
	inBlocks := func(c dedup.Change) error {
		return visit(store.Extent{First: c.Offset / store.BlockSize, Count: (c.Length + store.BlockSize - 1) / store.BlockSize, Hole: c.Hole})
	}
	if s.sinceBase {
		return s.volume.ChangesSinceBase(ctx, s.urgent, inBlocks)
	}
	return s.volume.Changes(ctx, nil, inBlocks)
}

// Changes implements store.Source. Nothing is read before it yields, so total needs no lock.
func (s *source) Changes(ctx context.Context, yield func(store.Extent) error) error {
	if s.progress != nil {
		err := s.walk(ctx, func(e store.Extent) error {
			if !e.Hole {
				s.total += e.Count * store.BlockSize
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return s.walk(ctx, yield)
}

// Read implements store.Source.
func (s *source) Read(ctx context.Context, extents []store.Extent, data []byte, fingerprints []store.Fingerprint) error {
	ranges, fps := make([]dedup.Range, len(extents)), make([]dedup.Fingerprint, len(fingerprints))
	for i, e := range extents {
		ranges[i] = dedup.Range{Offset: e.First * store.BlockSize, Length: e.Count * store.BlockSize}
	}
	if err := s.volume.GatherBlocks(ctx, data, ranges, fps); err != nil {
		return err
	}
	for i, fp := range fps {
		fingerprints[i] = fp
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.done += int64(len(data)); s.progress != nil {
		s.progress(s.done, s.total)
	}
	return nil
}
