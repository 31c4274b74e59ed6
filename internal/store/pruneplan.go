package store

import (
	"context"
	"errors"
	"maps"
	"math/bits"
	"slices"

	"vhost-dedup/internal/store/engine"
	"vhost-dedup/internal/store/format"
)

const prunesPrefix = "prunes/"

func planObject(number format.Epoch) string { return numbered(prunesPrefix, uint32(number)) }

// An epoch is the latest record of any prune.
type epoch struct {
	number format.Epoch
	size   int64
}

// latestEpoch lists from the last record that this Store saw, or all of them if
// that is gone, as from a restored store.
func (s *Store) latestEpoch(ctx context.Context) (latest epoch, err error) {
	known := format.Epoch(s.epoch.Load())
	if latest, err = s.epochAfter(ctx, max(known, 1)-1); err == nil && latest.number == 0 && known > 1 {
		latest, err = s.epochAfter(ctx, 0)
	}
	if err == nil {
		s.epoch.Store(uint32(latest.number))
	}
	return latest, err
}

func (s *Store) epochAfter(ctx context.Context, after format.Epoch) (latest epoch, err error) {
	listed, err := s.objects.List(ctx, prunesPrefix, planObject(after))
	for _, object := range listed {
		if prefix, number, ok := parseNumbered(object.Name); ok && prefix == prunesPrefix {
			latest = epoch{format.Epoch(number), object.Size}
		}
	}
	return latest, err
}

// readPlan remembers nothing: a restored store gives a number to another record.
func (s *Store) readPlan(ctx context.Context, e epoch) (format.PrunePlan, error) {
	if e.number == 0 {
		return format.PrunePlan{}, nil
	}
	object := planObject(e.number)
	plain, err := s.readSealed(ctx, object, int(min(max(e.size, 1), int64(format.MaxPrunePlan+format.Overhead))))
	if err != nil {
		return format.PrunePlan{}, required(object, err)
	}
	plan, err := format.ParsePrunePlan(e.number, plain)
	return plan, damaged(object, err)
}

// readLastFinalPlan does without a damaged one, which this prune then supersedes.
func (p *prune) readLastFinalPlan(ctx context.Context, latest epoch) (sound bool, err error) {
	p.last, err = p.readPlan(ctx, latest)
	if number := p.last.Final; err == nil && number != latest.number {
		final := epoch{number: number}
		listed, failure := p.objects.List(ctx, planObject(number), "")
		if failure != nil {
			return false, failure
		}
		if len(listed) > 0 {
			final.size = listed[0].Size
		}
		p.last, err = p.readPlan(ctx, final)
	}
	return err == nil, unlessDamage(err)
}

// chooseSparse returns the packs to thin.
func (p *prune) chooseSparse(ctx context.Context, packs packList) (map[format.PackID]bool, error) {
	newest, sparse := packs.newest(), map[format.PackID]bool{}
	// A prune that stalled may yet execute its final plan, so that is never undone.
	for id, generation := range p.last.Kept {
		if newest[id].Generation < generation {
			sparse[id] = true
		}
	}
	return sparse, each(ctx, fanOut, slices.Collect(maps.Keys(p.needed.places)), func(ctx context.Context, _ int, id format.PackID) error {
		name, listed := newest[id]
		if !listed || packs[name] < int64(p.leastSaving) || name.Generation > p.number {
			return nil
		}
		worth, err := p.worthThinning(ctx, name)
		if worth {
			p.mu.Lock()
			defer p.mu.Unlock()
			sparse[id] = true
		}
		return unlessDamage(err)
	})
}

// worthThinning reports whether at least half of a pack is unneeded.
func (p *prune) worthThinning(ctx context.Context, name format.PackName) (bool, error) {
	t, err := p.packReader.tableOf(ctx, name)
	if err != nil {
		return false, err
	}
	needed, err := p.needed.of(name.ID)
	var kept, dropped int
	for _, f := range t.Frames {
		share := int(f.Length) * bits.OnesCount16(needed.within(f)) / max(f.Blocks(), 1)
		kept, dropped = kept+share, dropped+int(f.Length)-share
	}
	return err == nil && dropped >= max(kept, p.leastSaving), err
}

// buildPlan keeps what is marked, unless an earlier final plan has dropped it.
func (p *prune) buildPlan(final format.Epoch) format.PrunePlan {
	c := format.PrunePlan{Provisional: p.number, Final: final, Kept: map[format.PackID]format.Epoch{}}
	for id := range p.needed.places {
		switch {
		case !p.last.Keeps(id) || id.Born() >= p.number:
		case p.sparse[id]:
			c.Kept[id] = p.number + 1
		default:
			c.Kept[id] = p.last.Kept[id]
		}
	}
	return c
}

func (p *prune) publish(ctx context.Context, number format.Epoch, c format.PrunePlan) error {
	object := planObject(number)
	sealed := p.keys.Seal(object, c.Encode())
	err := retryWhenFull(ctx, p.freeSpace, func() error { return p.objects.Create(ctx, object, sealed) })
	if errors.Is(err, engine.ErrExists) {
		return ErrOvertaken
	}
	p.written = number
	return err
}
