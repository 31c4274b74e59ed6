package pager

import (
	"cmp"
	"errors"
	"math/bits"
	"slices"

	"vhost-dedup/dedup/internal/core"
)

// A balance is what is left of a stripe's parity once its pages are subtracted: nothing, or those that are missing.
//
// Invariant: under the lock, a stripe's parity and its deltas add up to the pages that are neither
// dirty nor frozen, less the frozen versions that have become shadows. So a balance can be taken at
// any point of a checkpoint, and needs to read only what memory lacks.
type balance struct {
	rest    Page
	unknown error     // why the parity or a delta is of no use
	failed  []BadPage // that could not be subtracted
}

func (b *balance) whole() bool { return b.unknown == nil && len(b.failed) == 0 }

var errNoParity = errors.New("its parity is yet to be computed")

// balanceAttempts bounds how often checkpoints may overtake the reading. Each time takes two.
const balanceAttempts = 8

// balance takes stripes of one band, and leaves one page out. Without parity, it also leaves out that
// and the running checkpoint's delta. The caller lacks the lock.
func (p *Pager) balance(stripes []stripe, withParity bool, except key) (balances []balance, err error) {
	id, _ := stripes[0].band()
	for range balanceAttempts {
		var unread []version
		err = p.consult(func() (err error) {
			balances = make([]balance, len(stripes))
			unread, err = p.balanceInMemory(balances, stripes, withParity, except)
			return err
		})
		if err != nil {
			return nil, err
		}
		p.ahead.withBuffer(func(buffer []byte) {
			p.tables[id].readEach(unread, buffer, func(v version, page *Page, err error) {
				if b := &balances[slices.Index(stripes, stripeOf(id, v.number))]; err != nil {
					b.failed = append(b.failed, BadPage{Table: id, Number: v.number, Cause: err, version: v})
				} else {
					b.rest.subtract(v.number, page)
				}
			})
		})
		overtaken := false
		for i := range balances {
			overtaken = p.settleFailures(&balances[i]) || overtaken
		}
		if !overtaken {
			break
		}
	}
	return balances, nil
}

// balanceInMemory returns the versions that are yet to be subtracted.
func (p *Pager) balanceInMemory(balances []balance, stripes []stripe, withParity bool, except key) (unread []version, err error) {
	id, first := stripes[0].band()
	versions, err := p.versions(p.tables[id], first, first+bandPages)
	if err != nil {
		return nil, err
	}
	for i, s := range stripes {
		b := &balances[i]
		if b.addDelta(p, p.deltas[s]); withParity {
			err = core.Worse(err, b.addParity(p, s))
		}
	}
	if err != nil {
		return nil, err
	}
	// No page is loaded from here on, so none is evicted.
	for n := first; n < first+bandPages; n++ {
		i, k := slices.Index(stripes, stripeOf(id, n)), keyOf(id, n)
		if i < 0 {
			continue
		}
		frame := p.find(k)
		switch b, f := &balances[i], &p.frames[frame]; {
		case k == except:
			if f.state != clean {
				b.unknown = ErrOutdated
			}
		case f.shadow != 0:
			b.rest.add(n, &p.pages[f.shadow])
		case frame != 0 && (f.state == clean || f.state == writing):
			b.rest.subtract(n, &p.pages[frame])
		}
	}
	return slices.DeleteFunc(versions, func(v version) bool {
		return keyOf(id, v.number) == except || p.Peek(id, v.number) != nil || !slices.Contains(stripes, stripeOf(id, v.number))
	}), nil
}

func (b *balance) addDelta(p *Pager, d delta) {
	if d.recompute {
		b.unknown = errNoParity
	} else if d.frame != 0 {
		b.rest.merge(&p.pages[d.frame])
	}
}

// addParity has no errors but obstacles.
func (b *balance) addParity(p *Pager, s stripe) error {
	if p.running != nil {
		b.addDelta(p, p.running.deltas[s])
	}
	if p.unprotected(s) {
		b.unknown = errNoParity
		return nil
	}
	parity, err := p.Get(Parity, uint64(s))
	if err == nil {
		b.rest.merge(parity.Page)
	}
	b.unknown = cmp.Or(b.unknown, err)
	return obstacleOnly(err)
}

// settleFailures subtracts the failed nodes that have runs. It reports whether a
// page may have failed only because checkpoints have used its slot again.
func (p *Pager) settleFailures(b *balance) (overtaken bool) {
	b.failed = slices.DeleteFunc(b.failed, func(bad BadPage) (settled bool) {
		var node Page
		err := p.consult(func() (err error) {
			if err = p.stillCurrent(bad); err == nil && bad.Table == Maps {
				settled, err = p.rebuildFromRuns(bad.version, &node)
			}
			return err
		})
		if overtaken = overtaken || errors.Is(err, ErrOutdated); settled {
			b.rest.subtract(bad.Number, &node)
		}
		return settled
	})
	return overtaken
}

// rebuildFromParity reports whether it has filled page with the current version of one that fails to
// read. It cannot if another page of the stripe fails too. The error then tells of an unreadable one.
func (p *Pager) rebuildFromParity(k key, page *Page) (bool, error) {
	balances, err := p.balance([]stripe{stripeOf(k.table(), k.number())}, true, k)
	if err != nil {
		return false, err
	}
	b := &balances[0]
	if !b.whole() {
		for _, bad := range b.failed {
			if errors.Is(bad.Cause, core.ErrUnreadable) {
				return false, bad.Cause
			}
		}
		return false, b.unknown
	}
	clear(page[:])
	page.combine(&b.rest, -rotation(k.number()), 0)
	// No page of zeros is written, so that is what parity gives if it has left the page out.
	return !core.IsZero(page.Body()) && b.rest.digests() == digest(k.number(), page), nil
}

// A Remainder is what parity knows of two pages of a stripe that are both lost.
type Remainder struct {
	Pages [2]uint64
	rest  Page
}

// Remainder returns nil unless just one other page is lost with page n. It requires Alone.
func (p *Pager) Remainder(t Table, n uint64) *Remainder {
	balances, err := p.balance([]stripe{stripeOf(t, n)}, true, keyOf(t, n))
	if err != nil || balances[0].unknown != nil || len(balances[0].failed) != 1 {
		return nil
	}
	return &Remainder{[2]uint64{n, balances[0].failed[0].Number}, balances[0].rest}
}

// Second returns word i of the second page, given that of the first.
func (r *Remainder) Second(i, first uint64) uint64 {
	return bits.RotateLeft64(r.rest.Word(i)^bits.RotateLeft64(first, rotation(r.Pages[0])), -rotation(r.Pages[1]))
}

// VerifyParity returns the pages of Parity that disagree with the band which begins at a multiple
// of VerifyPages. It passes over stripes with a page that Verify would find. The caller lacks the lock.
func (p *Pager) VerifyParity(t Table, first uint64) (badPages []BadPage) {
	if !t.hasParity() {
		return nil
	}
	s := stripeOf(t, first)
	balances, _ := p.balance([]stripe{s, s + 1, s + 2, s + 3}, true, noPage) // a bad directory leaves none
	for i := range balances {
		if b, n := &balances[i], uint64(s)+uint64(i); b.whole() && !b.rest.blank(Parity) {
			cause := core.Damagef("page %d of %q disagrees with %q", n, Names[Parity], Names[t])
			badPages = append(badPages, BadPage{Table: Parity, Number: n, Cause: cause, disagrees: true})
		}
	}
	return badPages
}
