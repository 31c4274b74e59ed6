package report

import (
	"fmt"
	"io"

	"vhost-dedup/internal/size"
)

// Pruning is what "store prune" did.
type Pruning struct {
	DeletedPacks   int   `json:"deleted_packs"`
	ThinnedPacks   int   `json:"thinned_packs"`
	FreedBytes     int64 `json:"freed_bytes"`
	FencedPushes   int   `json:"fenced_pushes"`
	PostponedPacks int   `json:"postponed_packs"`
	// RetainedBytes is what would have been freed, had the bucket no versioning.
	RetainedBytes int64 `json:"retained_bytes"`
}

// Pruned prints what "store prune" did.
func Pruned(w io.Writer, p Pruning) error {
	text := fmt.Sprintf("Freed %s: deleted %d packs, and thinned %d.", size.Format(p.FreedBytes), p.DeletedPacks, p.ThinnedPacks)
	if p.RetainedBytes > 0 {
		text = fmt.Sprintf("Deleted %d packs, and thinned %d. The bucket has or had versioning, so the server may keep them: "+
			"%s is freed once a lifecycle rule has expired their noncurrent versions, and Object Lock's retention, if any, has ended.",
			p.DeletedPacks, p.ThinnedPacks, size.Format(p.RetainedBytes))
	}
	if p.PostponedPacks > 0 {
		text += fmt.Sprintf(" The store had no room to thin %d more.", p.PostponedPacks)
	}
	_, err := fmt.Fprintln(w, text)
	return err
}
