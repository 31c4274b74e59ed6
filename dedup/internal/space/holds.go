package space

import (
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/journal"
)

// holds marks the free blocks that may not be handed out: those that a cursor
// or a write owns, those being given back to the host, and those in limbo.
//
// Invariant: a freed block stays in limbo until a durable frame says that its
// release was synced. Before that, recovery could revive a mapping to it, or
// check the record that stored it against newer content.
type holds struct {
	extents    map[extentID]*blockMask
	unused     []*blockMask
	heldBlocks int64
	// The last extent found, since its neighbours usually follow a block.
	last   *blockMask
	lastID extentID

	freed       []blockRun // since the last sync began
	limbos      []limbo    // older ones, oldest first
	limboBlocks int64      // in both
}

// blockRun is adjacent blocks of one extent.
type blockRun struct {
	first core.PBN
	count core.PBN
}

// limbo is freed blocks whose release lies before a journal position.
type limbo struct {
	runs []blockRun
	end  journal.Position
}

func (h *holds) find(e extentID) *blockMask {
	if h.last == nil || h.lastID != e {
		h.last, h.lastID = h.extents[e], e
	}
	return h.last
}

func (h *holds) hold(e extentID, m blockMask) {
	held := h.find(e)
	if held == nil {
		if n := len(h.unused); n > 0 {
			held, h.unused = h.unused[n-1], h.unused[:n-1]
		} else {
			held = new(blockMask)
		}
		h.extents[e] = held
	}
	*held = held.union(m)
	h.heldBlocks += m.count()
}

func (h *holds) unhold(e extentID, m blockMask) {
	held := h.find(e)
	if held == nil {
		return
	}
	h.heldBlocks -= m.count()
	if *held = held.inverse().union(m).inverse(); *held == (blockMask{}) {
		delete(h.extents, e)
		h.last = nil
		h.unused = append(h.unused, held)
	}
}

func (h *holds) isHeld(e extentID) bool { return h.extents[e] != nil }

func (h *holds) heldIn(e extentID) blockMask {
	if held := h.extents[e]; held != nil {
		return *held
	}
	return blockMask{}
}

// Held counts the free blocks that may not be handed out.
func (h *holds) Held() int64 { return h.heldBlocks }

// Freed counts the runs of blocks freed since the last sync began, which take memory.
func (h *holds) Freed() int64 { return int64(len(h.freed)) }

// InLimbo reports whether a sync or two would free any block.
func (h *holds) InLimbo() bool { return len(h.freed) > 0 || len(h.limbos) > 0 }

func (h *holds) enterLimbo(b core.PBN) {
	h.hold(extentOf(b), maskOf(b))
	h.limboBlocks++
	if n := len(h.freed); n > 0 && h.freed[n-1].first+h.freed[n-1].count == b && b%ExtentBlocks != 0 {
		h.freed[n-1].count++
	} else {
		h.freed = append(h.freed, blockRun{b, 1})
	}
}

// SealLimbo notes that every release so far lies before end.
func (h *holds) SealLimbo(end journal.Position) {
	if len(h.freed) > 0 {
		h.limbos, h.freed = append(h.limbos, limbo{h.freed, end}), nil
	}
}

// LeaveLimbo frees up to n runs whose release lies before proven, and reports
// whether there are more.
func (h *holds) LeaveLimbo(proven journal.Position, n int) bool {
	for ; len(h.limbos) > 0 && h.limbos[0].end <= proven; n-- {
		if n == 0 {
			return true
		}
		oldest := &h.limbos[0]
		run := oldest.runs[0]
		var m blockMask
		for b := run.first; b < run.first+run.count; b++ {
			m[b%ExtentBlocks/64] |= 1 << (b % 64)
		}
		h.unhold(extentOf(run.first), m)
		h.limboBlocks -= int64(run.count)
		if oldest.runs = oldest.runs[1:]; len(oldest.runs) == 0 {
			*oldest, h.limbos = limbo{}, h.limbos[1:]
		}
	}
	return false
}
