package check

import (
	"cmp"
	"slices"

	"vhost-dedup/dedup/internal/catalog"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/maps"
	"vhost-dedup/dedup/internal/pager"
)

// A write below a lost node copies its markers, and the volume then no longer shares them with its
// base. But where the whole pool has markers from one lost node only, all those at one offset stand
// for the same content. The catalog's SoleLosses are such places. Whatever else makes a marker, or
// moves one, first takes its place out of them.

// maxMarkerRuns bounds those that an audit lists. With more, it adds nothing to the SoleLosses.
const maxMarkerRuns = 1 << 16

// A markerRun is lost blocks that are words of one node, or a whole map.
type markerRun struct {
	core.Span
	node maps.NodeID
}

func nodeSpan(level int, base core.LBN) core.Span {
	return core.Span{Lo: base, Hi: base + maps.ChildSpan[level]*maps.Ways}
}

func (a *mapAudit) noteMarker(node maps.NodeID, at core.Span) {
	a.mapsLost, a.nodes[node].marked = true, true
	if last := len(a.markers) - 1; last >= 0 && a.markers[last].node == node && a.markers[last].Hi == at.Lo {
		a.markers[last].Hi = at.Hi
	} else if len(a.markers) < maxMarkerRuns {
		a.markers = append(a.markers, markerRun{at, node})
	}
}

// noteLostNode comes before its page is replaced.
func (a *mapAudit) noteLostNode(node maps.NodeID, at core.Span) {
	a.unmapped = true
	if a.volume == nil || a.Maps.Displaced { // so it may lie at other offsets
		a.Catalog.SoleLosses = nil
		return
	}
	a.Catalog.SoleLosses, a.origins = a.Catalog.SoleLosses.Without(at), append(a.origins, node)
}

// addSoleLosses follows the visit of all volumes.
func (a *mapAudit) addSoleLosses() error {
	for _, v := range a.Catalog.All() {
		if !v.Pinned || v.Backing != 0 || !a.options.Repair {
			continue
		}
		// What a filled backing lacks will turn into markers.
		for at := core.LBN(0); at < maps.End; {
			next, found, err := a.Maps.NextAbsent(v.Root, at)
			if found || err != nil {
				a.Catalog.SoleLosses, a.origins = nil, nil
				return err
			}
			at = next
		}
	}
	for _, origin := range a.origins {
		var own catalog.Spans
		for _, run := range a.markers {
			if run.node == origin && len(a.markers) < maxMarkerRuns {
				own = append(own, run.Span)
			}
		}
		for _, run := range a.markers {
			if run.node != origin {
				own = own.Without(run.Span)
			}
		}
		a.Catalog.SoleLosses = a.Catalog.SoleLosses.With(own)
	}
	a.origins = nil
	return nil
}

// restoreCopies gives the other volumes what was fetched for a kept one, where they have copies of
// its markers. It comes first, since it needs those, and leaves the nodes of the kept volume alone.
func (r *restorer) restoreCopies(kept, fetched *catalog.Volume) error {
	copies := restorer{checker: r.checker, passed: map[maps.NodeID]bool{}}
	sole := restorer{known: slices.SortedFunc(slices.Values(r.Catalog.SoleLosses), func(a, b core.Span) int { return cmp.Compare(a.Lo, b.Lo) })}
	var find func(node maps.NodeID, level int, at core.Span) error
	find = func(node maps.NodeID, level int, at core.Span) error {
		if node == maps.LostNode {
			for part := range sole.within(at) {
				for s := range r.within(part) {
					copies.know(s)
				}
			}
		}
		if some, _ := sole.knows(at.Lo, at.Hi); !some || !node.Stored() {
			return nil
		}
		copies.passed[node] = true
		page, _, err := r.read(pager.Maps, uint64(node))
		for i := uint64(0); i < maps.Ways && err == nil; i++ {
			lo := at.Lo + core.LBN(i)*maps.ChildSpan[level]
			if part := (core.Span{Lo: lo, Hi: lo + maps.ChildSpan[level]}); level > 0 {
				err = find(maps.Child(&page, i).Node, level-1, part)
			} else if maps.Entry(page.Word(i)) == maps.Lost {
				err = find(maps.LostNode, 0, part)
			}
		}
		return err
	}
	err := find(kept.Root.Node, maps.Height-1, core.Span{Hi: maps.End})
	for _, v := range r.Catalog.All() {
		if err == nil && v.Root.Node.Stored() {
			_, err = copies.visit(v.Root.Node, fetched.Root.Node, maps.Height-1, 0)
		}
	}
	return err
}
