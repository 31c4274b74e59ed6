package maps

import "vhost-dedup/dedup/internal/core"

// NextAbsentRun is NextAbsent, but tells how far the marker reaches or, in a leaf, the
// markers that follow it. An empty run lies where the search goes on.
func (m *Store) NextAbsentRun(root Subtree, from core.LBN) (run core.Span, err error) {
	at, level, found, err := m.nextAbsent(root.Node, from)
	switch {
	case !found:
		return core.Span{Lo: at, Hi: at}, err
	case level == Height:
		return core.Span{Lo: at, Hi: End}, nil
	case level > 0:
		return core.Span{Lo: at, Hi: at - at%ChildSpan[level] + ChildSpan[level]}, nil
	}
	for run = (core.Span{Lo: at, Hi: at + 1}); run.Hi%Ways != 0; run.Hi++ {
		if e, err := m.Lookup(root, run.Hi); err != nil || e != Absent {
			return run, err
		}
	}
	return run, nil
}
