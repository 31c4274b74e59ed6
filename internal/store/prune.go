package store

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"

	"vhost-dedup/internal/store/engine"
	"vhost-dedup/internal/store/format"
)

// PruneOptions are for Prune.
type PruneOptions struct {
	// Waiting, if not nil, is told of each push that the prune waits for, one at a time.
	Waiting func(name, host string)
}

// PruneReport says what a prune did.
type PruneReport struct {
	DeletedPacks   int
	ThinnedPacks   int
	FreedBytes     int64
	FencedPushes   int // that had fallen silent
	PostponedPacks int // that there was no room to thin; the next prune tries again
}

// A prune is the state of one call of Prune. docs/store.md argues its steps.
type prune struct {
	*Store
	needed   *marks
	last     format.PrunePlan  // the latest verdict before this prune
	number   format.Epoch      // of its plan, and one less than of its verdict
	written  format.Epoch      // the last record that it has written
	highest  map[string]uint32 // the last slot of each name at the first scan
	cleanups []historyCleanup
	retires  bool // some of them do

	mu     sync.Mutex
	report PruneReport
}

// Prune deletes the packs that no version or pin needs, and thins those that
// are mostly unneeded. It waits for the pushes under way, and delays nobody. It
// removes nothing while a root or a manifest is damaged: forget that version first.
func (s *Store) Prune(ctx context.Context, options PruneOptions) (PruneReport, error) {
	latest, err := s.latestEpoch(ctx)
	if err != nil {
		return PruneReport{}, err
	}
	p := &prune{Store: s, number: latest.number + 1, highest: map[string]uint32{}}
	if p.needed, err = s.newMarks(); err != nil {
		return PruneReport{}, err
	}
	defer p.needed.close()
	if err = p.run(ctx, latest, options); errors.Is(err, ErrDamaged) {
		// What seems to be missing may have been pruned by another.
		switch now, failure := s.latestEpoch(ctx); {
		case failure != nil: // so nobody is told to forget a version on a guess
			err = failure
		case now.number > max(latest.number, p.written):
			err = ErrOvertaken
		}
	}
	return p.report, err
}

func (p *prune) run(ctx context.Context, latest epoch, options PruneOptions) error {
	sound, err := p.readLastFinalPlan(ctx, latest)
	if err != nil {
		return err
	}
	if err := p.markAll(ctx); err != nil {
		return err
	}
	packs, err := listPacks(ctx, p.objects, format.Packs)
	if err != nil {
		return err
	}
	sparse, err := p.chooseSparse(ctx, packs)
	if err != nil {
		return err
	}
	plan := p.buildPlan(sparse, p.last.Final)
	if sound && p.last.Final == latest.number && !p.retires && len(sparse) == 0 && len(unusedPacks(packs, plan)) == 0 {
		// A push that was killed within its first pack has left only a lease and a temporary file.
		tempFiles, err := p.listTempFiles(ctx)
		if len(tempFiles) > 0 {
			err = p.awaitPushes(ctx, options)
		}
		return errors.Join(err, p.deleteLeftovers(ctx), p.cleanUpHistories(ctx))
	}
	if err := p.publish(ctx, p.number, plan); err != nil {
		return err
	}
	if err := p.awaitPushes(ctx, options); err != nil {
		return err
	}
	if err := p.markNewVersions(ctx); err != nil {
		return err
	}
	verdict := p.buildPlan(sparse, p.number+1)
	if err := p.publish(ctx, p.number+1, verdict); err != nil {
		return err
	}
	return errors.Join(p.sweep(ctx, verdict), p.cleanUpHistories(ctx))
}

// readLastFinalPlan does without a damaged one, which this prune then supersedes.
func (p *prune) readLastFinalPlan(ctx context.Context, latest epoch) (sound bool, err error) {
	p.last, err = p.readPlan(ctx, latest)
	if number := p.last.Final; err == nil && number != latest.number {
		verdict := epoch{number: number}
		listed, failure := p.objects.List(ctx, planObject(number), "")
		if failure != nil {
			return false, failure
		}
		if len(listed) > 0 {
			verdict.size = listed[0].Size
		}
		p.last, err = p.readPlan(ctx, verdict)
	}
	return err == nil, unlessDamage(err)
}

func (p *prune) markTree(ctx context.Context, v Version, unreadable func(format.Location, error) error) error {
	err := marker{p.needed, p.packReader, unreadable}.mark(ctx, v.tree, format.TopLevel)
	return refuseDamage(v.Ref, err)
}

func refuseDamage(ref Ref, err error) error {
	if errors.Is(err, ErrDamaged) {
		return fmt.Errorf("cannot tell what %s needs, so nothing was pruned; restore or forget it: %w", ref, err)
	}
	return err
}

func (p *prune) markSlots(ctx context.Context, slots []slot, counts func(slotState) bool) error {
	read, err := p.readSlots(ctx, slots, anySlot)
	for _, r := range read {
		switch {
		case err != nil:
		case r.damage != nil:
			err = refuseDamage(r.ref(), r.damage)
		case !counts(r.record.State):
		case r.record.State == retired:
			err = ErrOvertaken
		case r.record.State == lost:
			err = fmt.Errorf("%s was damaged while the prune ran; prune again", r.ref())
		default:
			err = p.markTree(ctx, r.version(), func(_ format.Location, err error) error { return err })
		}
	}
	return err
}

// markAll reads the versions before the pins: a pin precedes its version's tombstone.
func (p *prune) markAll(ctx context.Context) error {
	err := p.eachHistory(ctx, func(some []history) error {
		for _, h := range some {
			p.highest[h.name] = h.last
			p.planHistoryCleanup(&h)
		}
		return p.markSlots(ctx, slotsIn(some, slot.mayBeLive), func(state slotState) bool { return state == live })
	})
	if err != nil {
		return err
	}
	pins, err := p.settledPins(ctx)
	if err != nil {
		return err
	}
	for _, pin := range pins {
		err := p.markTree(ctx, pin.Version, func(at format.Location, err error) error {
			// A pin that came too late, and whose maker died, names what was pruned.
			if errors.Is(err, errThinned) || errors.Is(err, errMissing) && !p.last.Keeps(at.Pack) {
				return nil
			}
			return err
		})
		if err != nil {
			return fmt.Errorf("pin %s: %w", pin.ID, err)
		}
	}
	return nil
}

// markNewVersions marks those made since markAll, even if they are forgotten by
// now: one may have been pinned, or be the parent of a push that is not waited for.
func (p *prune) markNewVersions(ctx context.Context) error {
	return p.eachHistory(ctx, func(some []history) error {
		return p.markSlots(ctx, slotsIn(some, func(at slot) bool { return at.number > p.highest[at.name] }), func(state slotState) bool { return state != fenced })
	})
}

// chooseSparse returns the packs to thin.
func (p *prune) chooseSparse(ctx context.Context, packs packList) (map[format.PackID]bool, error) {
	newest, sparse := packs.newest(), map[format.PackID]bool{}
	// A prune that stalled may yet carry out its verdict, so that is never undone.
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

// buildPlan keeps what is marked, unless an earlier verdict has let it go.
func (p *prune) buildPlan(sparse map[format.PackID]bool, verdict format.Epoch) format.PrunePlan {
	c := format.PrunePlan{Provisional: p.number, Final: verdict, Kept: map[format.PackID]format.Epoch{}}
	for id := range p.needed.places {
		switch {
		case !p.last.Keeps(id) || id.Born() >= p.number:
		case sparse[id]:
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

// awaitPushes waits for every push that may not have seen the plan.
func (p *prune) awaitPushes(ctx context.Context, options PruneOptions) error {
	ids, err := p.listIDs(ctx, leasesPrefix)
	if err != nil {
		return err
	}
	return each(ctx, fanOut, ids, func(ctx context.Context, _ int, id ID) error {
		wasFenced, err := p.awaitPush(ctx, id, func(name, host string) {
			p.mu.Lock()
			defer p.mu.Unlock()
			if options.Waiting != nil {
				options.Waiting(name, host)
			}
		})
		if wasFenced && err == nil {
			p.count(PruneReport{FencedPushes: 1})
		}
		if errors.Is(err, ErrDamaged) {
			return fmt.Errorf("%w; delete that object at a time when no push runs", err)
		}
		return err
	})
}

func (p *prune) count(more PruneReport) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.report.DeletedPacks += more.DeletedPacks
	p.report.ThinnedPacks += more.ThinnedPacks
	p.report.FreedBytes += more.FreedBytes
	p.report.FencedPushes += more.FencedPushes
}
