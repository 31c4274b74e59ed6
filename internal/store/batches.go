package store

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"golang.org/x/sync/errgroup"

	"vhost-dedup/internal/base/offheap"
	"vhost-dedup/internal/store/format"
)

const batchBlocks = 128

// A batch is some consecutive changes, which one goroutine reads and hashes.
type batch struct {
	extents      []Extent // at most batchBlocks
	blocks       int
	data         []byte
	fingerprints [batchBlocks]Fingerprint
	hashes       [batchBlocks]format.Hash // zero for a block of zeros
	ready        chan error
}

func (s *Store) fill(ctx context.Context, b *batch, source Source) error {
	clear(b.fingerprints[:])
	extents := slices.DeleteFunc(slices.Clone(b.extents), func(e Extent) bool { return e.Hole })
	if len(extents) == 0 {
		return nil
	}
	if err := source.Read(ctx, extents, b.data[:b.blocks*BlockSize], b.fingerprints[:b.blocks]); err != nil {
		return err
	}
	for i := range b.blocks {
		b.hashes[i] = format.Hash{}
		if block := b.data[i*BlockSize:][:BlockSize]; !isZero(block) {
			b.hashes[i] = s.keys.Hash(block)
		}
	}
	return nil
}

// readBatches reads the changes of a volume of so many blocks ahead of use,
// which it calls in order.
func (s *Store) readBatches(ctx context.Context, source Source, blocks int64, use func(*batch) error) error {
	depth := s.workers/2 + 2
	memory, err := offheap.Make[byte](depth * batchBlocks * BlockSize)
	if err != nil {
		return err
	}
	defer offheap.Free(memory)
	free, filling := make(chan *batch, depth), make(chan *batch, depth)
	for i := range depth {
		free <- &batch{data: memory[i*batchBlocks*BlockSize:][:batchBlocks*BlockSize], ready: make(chan error, 1)}
	}
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error {
		defer close(filling)
		return cutBatches(ctx, source, blocks, free, func(b *batch) {
			filling <- b
			group.Go(func() error {
				b.ready <- s.fill(ctx, b, source)
				return nil
			})
		})
	})
	group.Go(func() error {
		for b := range filling {
			if err := <-b.ready; err != nil {
				return err
			}
			if err := use(b); err != nil {
				return err
			}
			b.extents, b.blocks = b.extents[:0], 0
			free <- b
		}
		return nil
	})
	return group.Wait()
}

func cutBatches(ctx context.Context, source Source, blocks int64, free <-chan *batch, start func(*batch)) error {
	var b *batch
	var next int64
	add := func(e Extent) error {
		if e.First < next || e.Count < 0 || e.Count > blocks-e.First {
			return fmt.Errorf("%w: the change of %d blocks from %d on is out of order or beyond the volume", ErrInvalid, e.Count, e.First)
		}
		for next = e.First + e.Count; e.Count > 0; {
			if b == nil {
				select {
				case b = <-free:
				case <-ctx.Done():
					return context.Cause(ctx)
				}
			}
			part := e
			if !e.Hole {
				part.Count = min(e.Count, int64(batchBlocks-b.blocks))
				b.blocks += int(part.Count)
			}
			b.extents = append(b.extents, part)
			e.First, e.Count = e.First+part.Count, e.Count-part.Count
			if b.blocks == batchBlocks || len(b.extents) == batchBlocks {
				start(b)
				b = nil
			}
		}
		return nil
	}
	// A source that swallowed an error would get a version with changes left out.
	var refused error
	err := source.Changes(ctx, func(e Extent) error {
		if refused == nil {
			refused = add(e)
		}
		return refused
	})
	if err = cmp.Or(refused, err); err == nil && b != nil {
		start(b)
	}
	return err
}
