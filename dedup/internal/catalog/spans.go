package catalog

import (
	"slices"

	"vhost-dedup/dedup/internal/core"
)

// Spans do not overlap. They are a list in which a span may always be left out.
type Spans []core.Span

// maxSpans bounds the list.
const maxSpans = 1024

// With returns a new list, which also has some spans that overlap none of its own.
func (list Spans) With(more Spans) Spans {
	both := slices.Concat(list, more)
	return both[:min(len(both), maxSpans)]
}

// Without returns the list less some blocks. It does not change the one that it is given.
func (list Spans) Without(cut core.Span) Spans {
	if !slices.ContainsFunc(list, func(s core.Span) bool { return s.Lo < cut.Hi && cut.Lo < s.Hi }) {
		return list
	}
	var rest Spans
	for _, s := range list {
		for _, part := range [...]core.Span{{Lo: s.Lo, Hi: min(s.Hi, cut.Lo)}, {Lo: max(s.Lo, cut.Hi), Hi: s.Hi}} {
			if !part.Empty() && len(rest) < maxSpans {
				rest = append(rest, part)
			}
		}
	}
	return rest
}
