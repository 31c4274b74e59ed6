package report

import (
	"fmt"
	"io"

	"vhost-dedup/internal/cli/estimate"
	"vhost-dedup/internal/size"
)

// Estimate prints what each image would add to a pool, and the total.
func Estimate(w io.Writer, e estimate.Result) error {
	t := table{{"IMAGE", "FORMAT", "SIZE", "DATA", "ADDS"}}
	for _, image := range e.Images {
		t.add(image.Path, image.Format.Name(), size.Format(image.Size), blocks(image.LogicalBlocks), blocks(image.AddedBlocks))
	}
	if err := t.write(w); err != nil {
		return err
	}
	about := "about "
	if e.Exact {
		about = ""
	}
	_, err := fmt.Fprintf(w, "\nA pool would store %s%s for %s of data. Saved: %s.\n",
		about, blocks(e.PhysicalBlocks), blocks(e.LogicalBlocks), saving(e.LogicalBlocks, e.PhysicalBlocks))
	return err
}
