package space

import (
	"math/bits"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/journal"
)

// holds marks the free blocks that may not be handed out: those that a cursor
// or a write owns, those being given back to the host, and deferred frees.
//
// Invariant: a freed block stays held until a durable frame says that its
// release was synced. Before that, recovery could revive a mapping to it, or
// check the record that stored it against newer content.
type holds struct {
	// chains is a hash table of the extents that have any. Every write comes
	// here twice under the ledger's lock, for which a map is too slow.
	chains     [1 << 13]*heldExtent
	unused     *heldExtent
	heldBlocks int64

	freed          []blockRun      // since the last sync began
	deferred       []deferredFrees // older ones, oldest first
	spent          []blockRun      // an array for freed to use again
	deferredBlocks int64           // in both
}

type heldExtent struct {
	id     extentID
	next   *heldExtent
	blocks blockMask
}

// blockRun is adjacent blocks of one extent.
type blockRun struct {
	first core.PBN
	count core.PBN
}

// deferredFrees are freed blocks whose release lies before a journal position.
type deferredFrees struct {
	runs, all []blockRun // those that are left, and their array
	end       journal.Position
}

// link returns what points at an extent, or at nil if it has no held block.
func (h *holds) link(e extentID) **heldExtent {
	link := &h.chains[e%extentID(len(h.chains))]
	for *link != nil && (*link).id != e {
		link = &(*link).next
	}
	return link
}

// holdWord holds the blocks of one word of an extent's mask.
func (h *holds) holdWord(e extentID, i int, word uint64) {
	link := h.link(e)
	if *link == nil {
		if *link = h.unused; h.unused == nil {
			*link = new(heldExtent)
		}
		h.unused, **link = (*link).next, heldExtent{id: e}
	}
	(*link).blocks[i] |= word
	h.heldBlocks += int64(bits.OnesCount64(word))
}

func (h *holds) unholdWord(e extentID, i int, word uint64) {
	link := h.link(e)
	held := *link
	if held == nil {
		return
	}
	h.heldBlocks -= int64(bits.OnesCount64(word))
	if held.blocks[i] &^= word; held.blocks.empty() {
		*link, held.next, h.unused = held.next, h.unused, held
	}
}

func (h *holds) hold(e extentID, m blockMask) {
	for i, word := range m {
		if word != 0 {
			h.holdWord(e, i, word)
		}
	}
}

func (h *holds) unhold(e extentID, m blockMask) {
	for i, word := range m {
		h.unholdWord(e, i, word)
	}
}

func (h *holds) isHeld(e extentID) bool { return *h.link(e) != nil }

func (h *holds) heldIn(e extentID) blockMask {
	if held := *h.link(e); held != nil {
		return held.blocks
	}
	return blockMask{}
}

// Held counts the free blocks that may not be handed out.
func (h *holds) Held() int64 { return h.heldBlocks }

// Freed counts the runs of blocks freed since the last sync began, which take memory.
func (h *holds) Freed() int64 { return int64(len(h.freed)) }

// HasDeferred reports whether a sync or two would free any block.
func (h *holds) HasDeferred() bool { return len(h.freed) > 0 || len(h.deferred) > 0 }

func (h *holds) deferFree(b core.PBN) {
	h.holdWord(bitOf(b))
	h.deferredBlocks++
	if n := len(h.freed); n > 0 && h.freed[n-1].first+h.freed[n-1].count == b && b%ExtentBlocks != 0 {
		h.freed[n-1].count++
	} else {
		h.freed = append(h.freed, blockRun{b, 1})
	}
}

// SealDeferred notes that every release so far lies before end.
func (h *holds) SealDeferred(end journal.Position) {
	if len(h.freed) > 0 {
		h.deferred, h.freed, h.spent = append(h.deferred, deferredFrees{h.freed, h.freed, end}), h.spent[:0], nil
	}
}

// FreeDeferred frees up to n runs whose release lies before proven, and reports
// whether there are more.
func (h *holds) FreeDeferred(proven journal.Position, n int) bool {
	for ; len(h.deferred) > 0 && h.deferred[0].end <= proven; n-- {
		if n == 0 {
			return true
		}
		oldest := &h.deferred[0]
		run := oldest.runs[0]
		for b := run.first; b < run.first+run.count; b++ {
			h.unholdWord(bitOf(b))
		}
		h.deferredBlocks -= int64(run.count)
		if oldest.runs = oldest.runs[1:]; len(oldest.runs) == 0 {
			h.spent, *oldest, h.deferred = oldest.all, deferredFrees{}, h.deferred[1:]
		}
	}
	return false
}
