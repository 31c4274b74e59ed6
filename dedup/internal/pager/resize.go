package pager

import "vhost-dedup/internal/base/offheap"

// shrinkStep is how many frames one call of Shrink gives back.
const shrinkStep = 512

// SetBudget takes at most the budget that New was given.
func (p *Pager) SetBudget(pages int) { p.budget = pages }

// Shrink gives back the memory of some frames beyond the budget, and reports whether it
// could. Those that a checkpoint is writing must wait for its end.
func (p *Pager) Shrink() bool {
	was, moved := p.loaded, map[frameID]frameID{}
	for ; p.loaded > max(p.budget, was-shrinkStep) && p.held == 0 && p.Pinned() < p.budget; p.loaded-- {
		last := frameID(p.loaded)
		if p.evictable(&p.frames[last]) {
			p.evict(last)
			continue
		}
		if p.running != nil {
			break
		}
		moved[last] = p.moveDown(last)
	}
	if p.loaded == was {
		return false
	}
	if len(moved) > 0 {
		p.follow(moved)
	}
	offheap.Clear(p.pages[p.loaded+1 : was+1])
	return true
}

// moveDown gives the page of the last frame another.
func (p *Pager) moveDown(last frameID) frameID {
	p.hand %= frameID(p.budget)
	id := p.vacate()
	p.pages[id], p.frames[id] = p.pages[last], p.frames[last]
	if f := &p.frames[id]; f.key != noPage {
		p.evict(last)
		chain := p.chain(f.key)
		f.next, *chain = *chain, id
	}
	return id
}

// follow corrects all that refers to frames for the next checkpoint.
func (p *Pager) follow(moved map[frameID]frameID) {
	now := func(id frameID) frameID {
		for int(id) > p.loaded {
			id = moved[id]
		}
		return id
	}
	for _, list := range [][]frameID{p.dirty, p.derived, p.directory} {
		for i, id := range list {
			list[i] = now(id)
		}
	}
	for s, d := range p.deltas {
		d.frame = now(d.frame)
		p.deltas[s] = d
	}
}
