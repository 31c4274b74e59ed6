package report

import (
	"fmt"
	"io"

	"vhost-dedup/internal/cli/estimate"
	"vhost-dedup/internal/control"
	"vhost-dedup/internal/size"
)

// Estimate prints what each image would add to a pool, and the total.
func Estimate(w io.Writer, e estimate.Result) error {
	t := table{{"IMAGE", "FORMAT", "SIZE", "LOGICAL", "ADDS DISTINCT", "ADDS STORED"}}
	for _, image := range e.Images {
		t.add(asText(image.Path), image.Format.Name(), size.Format(image.Size), blocks(image.LogicalBlocks), blocks(image.AddedBlocks), size.Format(image.AddedBytes))
	}
	if err := t.write(w); err != nil {
		return err
	}
	about := "about "
	if e.Exact {
		about = ""
	}
	_, err := fmt.Fprintf(w, "\nOf %s of data, %s%s is distinct. A pool would store about %s.\nSaved: %s.\n",
		blocks(e.LogicalBlocks), about, blocks(e.PhysicalBlocks), size.Format(e.StoredBytes),
		saving(control.NewSpace(e.LogicalBlocks, e.PhysicalBlocks, e.StoredBytes)))
	return err
}
