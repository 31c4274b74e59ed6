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
}

// Pruned prints what "store prune" did.
func Pruned(w io.Writer, p Pruning) error {
	text := fmt.Sprintf("Freed %s: deleted %d packs, and thinned %d.", size.Format(p.FreedBytes), p.DeletedPacks, p.ThinnedPacks)
	if p.PostponedPacks > 0 {
		text += fmt.Sprintf(" The store had no room to thin %d more.", p.PostponedPacks)
	}
	_, err := fmt.Fprintln(w, text)
	return err
}
