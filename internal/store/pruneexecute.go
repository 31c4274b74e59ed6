package store

import (
	"context"
	"errors"
	"maps"
	"slices"

	"vhost-dedup/internal/store/engine"
	"vhost-dedup/internal/store/format"
)

// unusedPacks returns the objects that a plan drops, and the generations that
// are older than the one it keeps, if that is there.
func unusedPacks(packs packList, c format.PrunePlan) (names []format.PackName) {
	replaced := map[format.PackID]bool{}
	for name := range packs {
		if name.Generation == c.Kept[name.ID] {
			replaced[name.ID] = true
		}
	}
	for name := range packs {
		if !c.Keeps(name.ID) || replaced[name.ID] && name.Generation < c.Kept[name.ID] {
			names = append(names, name)
		}
	}
	return names
}

// execute carries out a final plan, which stays safe however late that happens.
// It deletes before it thins, so that it makes room on a full store.
func (p *prune) execute(ctx context.Context, plan format.PrunePlan) error {
	packs, err := p.deleteUnused(ctx, plan)
	if err != nil {
		return err
	}
	return errors.Join(p.deleteLeftovers(ctx), p.thinAll(ctx, packs, plan))
}

// deleteUnused deletes the packs that a final plan drops, and returns those that it had listed.
func (p *prune) deleteUnused(ctx context.Context, plan format.PrunePlan) (packList, error) {
	packs, err := listPacks(ctx, p.objects, format.Packs)
	if err != nil {
		return nil, err
	}
	return packs, each(ctx, fanOut, unusedPacks(packs, plan), func(ctx context.Context, _ int, name format.PackName) error {
		err := p.objects.Delete(ctx, name.String())
		if err == nil {
			p.count(PruneReport{DeletedPacks: 1, FreedBytes: packs[name]})
		}
		return err
	})
}

// thinAll returns to the packs that found no room, one at a time, for as long as others make some.
func (p *prune) thinAll(ctx context.Context, packs packList, plan format.PrunePlan) error {
	old := map[format.PackID]packList{}
	for name, size := range packs {
		if plan.Kept[name.ID] == plan.Final && name.Generation < plan.Final {
			if old[name.ID] == nil {
				old[name.ID] = packList{}
			}
			old[name.ID][name] = size
		}
	}
	newest, waiting := packs.newest(), slices.Collect(maps.Keys(old))
	for width := openPacks - 1; len(waiting) > 0; width = 1 {
		var postponed []format.PackID
		err := each(ctx, width, waiting, func(ctx context.Context, _ int, id format.PackID) error {
			err := p.replace(ctx, newest[id], old[id], plan.Final)
			if !errors.Is(err, engine.ErrFull) {
				return unlessDamage(err) // a damaged pack stays as it is, for Check to report
			}
			p.mu.Lock()
			defer p.mu.Unlock()
			postponed = append(postponed, id)
			return nil
		})
		if err != nil || width == 1 && len(postponed) == len(waiting) {
			p.report.PostponedPacks = len(postponed)
			return err
		}
		waiting = postponed
	}
	return nil
}

// replace thins a pack, and deletes its old generations.
func (p *prune) replace(ctx context.Context, from format.PackName, old packList, generation format.Epoch) error {
	size, err := p.thin(ctx, from, generation)
	if err != nil || size == 0 {
		return err
	}
	p.count(PruneReport{ThinnedPacks: 1, FreedBytes: -size})
	for name, size := range old {
		if err := p.objects.Delete(ctx, name.String()); err != nil {
			return err
		}
		p.count(PruneReport{FreedBytes: size})
	}
	return nil
}

// thin writes a generation with the marked ordinals, and returns its size, or
// zero if there was none to write.
func (p *prune) thin(ctx context.Context, from format.PackName, generation format.Epoch) (size int64, err error) {
	needed, err := p.needed.of(from.ID)
	if err != nil || from.Generation >= generation {
		return 0, err
	}
	t, err := p.packReader.tableOf(ctx, from)
	if err != nil {
		return 0, err
	}
	arena, err := p.takeArena(ctx, format.MaxPack)
	if err != nil {
		return 0, err
	}
	defer p.freeArena(arena)
	packer := p.keys.NewPacker(from.ID.NewGeneration(generation), arena)
	var frames []int
	for i, f := range t.Frames {
		if needed.within(f) != 0 {
			frames = append(frames, i)
		}
	}
	if len(frames) == 0 {
		return 0, nil
	}
	for some := range slices.Chunk(frames, 16) {
		compressed := make([][]byte, len(some))
		err := p.packReader.readFrames(ctx, t, some, func(frame int, content []byte) error {
			compressed[slices.Index(some, frame)] = content
			return nil
		})
		for i := 0; err == nil && i < len(some); i++ {
			err = p.copyFrame(packer, t, some[i], needed, compressed[i])
		}
		if err != nil {
			return 0, err
		}
	}
	return p.createPack(ctx, packer)
}

// copyFrame drops the unneeded blocks of a frame if that makes it smaller, so a
// pack never grows.
func (p *prune) copyFrame(packer *format.Packer, t *format.Table, frame int, needed *ordinals, compressed []byte) error {
	f := t.Frames[frame]
	return p.packReader.expand(t, frame, compressed, func(content []byte) error {
		if mask := needed.within(f); !f.IsPage() && mask != f.Mask {
			var fewer []byte
			for i := range format.FrameBlocks {
				if mask>>i&1 != 0 {
					fewer = append(fewer, content[f.Index(f.First+format.Ordinal(i))*BlockSize:][:BlockSize]...)
				}
			}
			scratch := scratches.Get().(*format.Scratch)
			defer scratches.Put(scratch)
			if smaller := p.codec.Compress(fewer, scratch); len(smaller) <= len(compressed) {
				f.Mask, content, compressed = mask, fewer, smaller
			}
		}
		hashes := make([]format.Hash, f.Blocks())
		for i := range hashes {
			hashes[i] = p.keys.Hash(content[i*BlockSize:][:BlockSize])
		}
		packer.Fill(packer.Declare(f.First, f.Mask, hashes), compressed)
		return nil
	})
}
