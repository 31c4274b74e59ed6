package estimate

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"vhost-dedup/internal/cli/diskimage"
	"vhost-dedup/internal/extent"
)

// Result is what importing some images into an empty pool would come to.
type Result struct {
	Images         []Image   `json:"images"`
	LogicalBlocks  int64     `json:"logical_blocks"`
	PhysicalBlocks int64     `json:"physical_blocks"`
	StoredBytes    int64     `json:"stored_bytes"`
	Exact          bool      `json:"exact"` // of PhysicalBlocks; StoredBytes is always an estimate
	Skipped        []Skipped `json:"skipped,omitempty"`
}

// Skipped is a file that was named with the images, and is not a disk.
type Skipped struct {
	Path   string `json:"path"`
	Reason string `json:"reason"`
}

// Image is one image's part of a Result.
type Image struct {
	Path          string           `json:"path"`
	Format        diskimage.Format `json:"format"`
	Size          int64            `json:"size"`
	LogicalBlocks int64            `json:"logical_blocks"`     // those that are not all zeros
	AddedBlocks   int64            `json:"added_blocks"`       // distinct, and in no image before it
	AddedBytes    int64            `json:"added_stored_bytes"` // the space that those take
	Warnings      []string         `json:"warnings,omitempty"`
}

// Images reads the images at paths, and tells progress how many bytes of all
// their disks it has been through.
func Images(ctx context.Context, paths []string, options diskimage.Options, progress func(done, total int64)) (Result, error) {
	// A mistyped last name should not cost the time of reading all the others.
	result, err := list(ctx, paths, options)
	if err != nil {
		return Result{}, err
	}
	var done, total int64
	for _, image := range result.Images {
		total += image.Size
	}
	counter := NewCounter(DefaultCapacity)
	for i := range result.Images {
		image := &result.Images[i]
		err := read(ctx, image.Path, options, func(offset int64, data []byte) error {
			progress(done+offset, total)
			counter.Add(data)
			return ctx.Err()
		})
		if err != nil {
			return Result{}, err
		}
		done += image.Size
		count := counter.Count()
		image.LogicalBlocks, image.AddedBlocks = count.Blocks-result.LogicalBlocks, max(count.Distinct-result.PhysicalBlocks, 0)
		image.AddedBytes, result.StoredBytes = max(count.StoredBytes-result.StoredBytes, 0), count.StoredBytes
		result.LogicalBlocks, result.PhysicalBlocks, result.Exact = count.Blocks, count.Distinct, count.Exact
	}
	return result, nil
}

// list sorts paths into disks and the other files that a wildcard catches: text,
// and the parts of another image, which would otherwise count twice.
func list(ctx context.Context, paths []string, options diskimage.Options) (Result, error) {
	type part struct{ path, whole string }
	var parts []part
	images, failures := make([]Image, len(paths)), make([]error, len(paths))
	for i, path := range paths {
		image, err := diskimage.Open(ctx, path, options)
		if failures[i] = err; err != nil {
			continue
		}
		images[i] = Image{Path: path, Format: image.Format, Size: image.Size, Warnings: image.Warnings}
		for _, name := range image.Parts {
			parts = append(parts, part{name, path})
		}
		if err := image.Close(); err != nil {
			return Result{}, err
		}
	}
	var result Result
	for i, path := range paths {
		switch at := slices.IndexFunc(parts, func(p part) bool { return diskimage.SameFile(p.path, path) }); {
		case at >= 0:
			result.Skipped = append(result.Skipped, Skipped{path, fmt.Sprintf("image %q: it is a part of %q", path, parts[at].whole)})
		case errors.Is(failures[i], diskimage.ErrNoDisk):
			result.Skipped = append(result.Skipped, Skipped{path, failures[i].Error()})
		case failures[i] != nil:
			return Result{}, failures[i]
		default:
			result.Images = append(result.Images, images[i])
		}
	}
	if len(result.Images) == 0 {
		return Result{}, cmp.Or(failures...)
	}
	return result, nil
}

func read(ctx context.Context, path string, options diskimage.Options, sink extent.Sink) error {
	image, err := diskimage.Open(ctx, path, options)
	if err != nil {
		return err
	}
	return errors.Join(extent.Gather(image.Content, extent.PackBytes)(sink), image.Close())
}
