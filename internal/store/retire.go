package store

import (
	"context"
	"errors"
	"slices"

	"vhost-dedup/internal/store/engine"
)

// recentSlots is how many of a name's last slots are never retired. One would do
// for this release. An earlier one does not look for its fence after its root is
// written, so it must not be able to stall until the slot that it chose is retired.
const recentSlots = 32

// spansToRetire returns the runs of tombstones and retired spans in which one
// object can stand for several. A fence is never retired: see lease.confirm.
func (h *history) spansToRetire(recent uint32) (runs []span) {
	parts := slices.Clone(h.retired)
	for _, at := range h.slots {
		if at.size == tombstoneSize && at.number+recent <= h.last {
			parts = append(parts, span{at.number, at.number})
		}
	}
	slices.SortFunc(parts, func(a, b span) int { return int(a.first) - int(b.first) })
	for len(parts) > 0 {
		run, n := parts[0], 1
		for ; n < len(parts) && parts[n].first <= run.last+1; n++ {
			run.last = max(run.last, parts[n].last)
		}
		if parts = parts[n:]; n > 1 {
			runs = append(runs, run)
		}
	}
	return runs
}

// A historyCleanup is what a prune has found to do about one name.
type historyCleanup struct {
	name     string
	retire   []span
	receipt  uint32 // the last slot, if an earlier release or a killed push left it without one
	receipts []uint32
}

func (p *prune) planHistoryCleanup(h *history) {
	c := historyCleanup{name: h.name, retire: h.spansToRetire(p.recentSlots), receipts: h.receipts}
	if h.last > 0 && !slices.Contains(h.receipts, h.last) {
		c.receipt = h.last
	}
	if p.retires = p.retires || len(c.retire) > 0; len(c.retire)+len(h.covered) > 0 || c.receipt > 0 {
		p.cleanups = append(p.cleanups, c)
	}
}

// cleanUpHistories may retire slots only after this prune's final plan. By then each push
// that might choose one of them has ended or is fenced, and each prune that might need
// their tombstones is overtaken. What finds no room is left to the next prune.
func (p *prune) cleanUpHistories(ctx context.Context) error {
	for _, c := range p.cleanups {
		err := each(ctx, fanOut, c.retire, func(ctx context.Context, _ int, s span) error { return p.putEmpty(ctx, s.object(c.name)) })
		if err == nil && c.receipt > 0 {
			err = p.addReceipt(ctx, c.name, c.receipt, c.receipts)
		}
		if err != nil && !errors.Is(err, engine.ErrFull) {
			return err
		}
		h, err := p.readHistory(ctx, c.name, 0)
		if err == nil {
			err = p.deleteAll(ctx, h.covered)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
