package report

import (
	"fmt"
	"io"

	"vhost-dedup/internal/control"
	"vhost-dedup/internal/size"
)

// Loss prints one line for each range that a salvage could not read.
func Loss(w io.Writer, l control.Loss) error {
	var t table
	for i, r := range l.LostRanges {
		text := fmt.Sprintf("%d bytes (%s) at offset %d", r.Length, size.Format(r.Length), r.Offset)
		if l.LastRangeMerged && i == len(l.LostRanges)-1 {
			text = fmt.Sprintf("parts of %s; the list holds %d ranges at most", text, control.MaxLostRanges)
		}
		t.add("lost:", text)
	}
	return t.write(w)
}
