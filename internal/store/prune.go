package store

import (
	"context"
	"errors"
	"fmt"
	"sync"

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

// A prune is the state of one call of Prune. docs/internals/store.md argues its steps.
type prune struct {
	*Store
	options  PruneOptions
	needed   *marks
	sparse   map[format.PackID]bool // the packs to thin
	last     format.PrunePlan       // the latest final plan before this prune
	number   format.Epoch           // of its provisional plan; the final one is next
	written  format.Epoch           // the last record that it has written
	highest  map[string]uint32      // the last slot of each name at the first scan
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
	p := &prune{Store: s, options: options, number: latest.number + 1, highest: map[string]uint32{}}
	if p.needed, err = s.newMarks(); err != nil {
		return PruneReport{}, err
	}
	defer p.needed.close()
	if err = p.run(ctx, latest); errors.Is(err, ErrDamaged) {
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

func (p *prune) run(ctx context.Context, latest epoch) error {
	provisional, idle, err := p.plan(ctx, latest)
	if err != nil {
		return err
	}
	if idle {
		// A push that was killed within its first pack has left only a lease and a temporary file.
		tempFiles, err := p.listTempFiles(ctx)
		if len(tempFiles) > 0 {
			err = p.awaitPushes(ctx)
		}
		return errors.Join(err, p.deleteLeftovers(ctx), p.cleanUpHistories(ctx))
	}
	final, err := p.finalize(ctx, provisional)
	if err != nil {
		return err
	}
	return errors.Join(p.execute(ctx, final), p.cleanUpHistories(ctx))
}

// plan marks what is needed, and returns the provisional plan. It is idle if the last
// final plan has left nothing to do, so that none needs to be written.
func (p *prune) plan(ctx context.Context, latest epoch) (plan format.PrunePlan, idle bool, err error) {
	sound, err := p.readLastFinalPlan(ctx, latest)
	if err != nil {
		return plan, false, err
	}
	if err := p.markAll(ctx); err != nil {
		return plan, false, err
	}
	packs, err := listPacks(ctx, p.objects, format.Packs)
	if err != nil {
		return plan, false, err
	}
	if p.sparse, err = p.chooseSparse(ctx, packs); err != nil {
		return plan, false, err
	}
	plan = p.buildPlan(p.last.Final)
	return plan, sound && p.last.Final == latest.number && !p.retires && len(p.sparse) == 0 && len(unusedPacks(packs, plan)) == 0, nil
}

// finalize publishes the provisional plan, which later pushes obey, and then the final
// one, which also keeps what the earlier pushes have built on.
func (p *prune) finalize(ctx context.Context, provisional format.PrunePlan) (final format.PrunePlan, err error) {
	if err := p.publish(ctx, p.number, provisional); err != nil {
		return final, err
	}
	if err := p.awaitPushes(ctx); err != nil {
		return final, err
	}
	if err := p.markNewVersions(ctx); err != nil {
		return final, err
	}
	final = p.buildPlan(p.number + 1)
	return final, p.publish(ctx, p.number+1, final)
}

func (p *prune) markTree(ctx context.Context, v Version, unreadable func(format.Location, error) error) error {
	err := marker{p.needed, p.packReader, unreadable}.mark(ctx, v.tree, format.TopLevel)
	return refuseDamage(v.Ref, err)
}

func refuseDamage(ref Ref, err error) error {
	if errors.Is(err, ErrDamaged) {
		return fmt.Errorf("cannot tell what %s needs, so nothing was pruned; restore it, or run \"vhost-dedup store forget %[1]s\": %w", ref, err)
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
			err = p.markTree(ctx, r.version(), nil)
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
		// Tombstones are read too, since a root may have been cut to their size.
		return p.markSlots(ctx, slotsIn(some, anySlot), func(state slotState) bool { return state == live })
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

// awaitPushes waits for every push that may not have seen the provisional plan.
func (p *prune) awaitPushes(ctx context.Context) error {
	ids, err := p.listIDs(ctx, leasesPrefix)
	if err != nil {
		return err
	}
	return each(ctx, fanOut, ids, func(ctx context.Context, _ int, id ID) error {
		wasFenced, err := p.awaitPush(ctx, id)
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
