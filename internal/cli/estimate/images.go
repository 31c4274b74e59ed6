package estimate

import (
	"context"
	"errors"

	"vhost-dedup/internal/cli/diskimage"
	"vhost-dedup/internal/extent"
)

// Result is what importing some images into an empty pool would come to.
type Result struct {
	Images         []Image `json:"images"`
	LogicalBlocks  int64   `json:"logical_blocks"`
	PhysicalBlocks int64   `json:"physical_blocks"`
	Exact          bool    `json:"exact"`
}

// Image is one image's part of a Result.
type Image struct {
	Path          string           `json:"path"`
	Format        diskimage.Format `json:"format"`
	Size          int64            `json:"size"`
	LogicalBlocks int64            `json:"logical_blocks"` // those that are not all zeros
	AddedBlocks   int64            `json:"added_blocks"`   // distinct, and in no image before it
}

// Images reads the images at paths, and tells progress how many bytes of all
// their disks it has been through.
func Images(ctx context.Context, paths []string, options diskimage.Options, progress func(done, total int64)) (Result, error) {
	// A mistyped last name should not cost the time of reading all the others.
	var result Result
	var done, total int64
	for _, path := range paths {
		image, err := diskimage.Open(ctx, path, options)
		if err != nil {
			return Result{}, err
		}
		result.Images = append(result.Images, Image{Path: path, Format: image.Format, Size: image.Size})
		total += image.Size
		if err := image.Close(); err != nil {
			return Result{}, err
		}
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
		result.LogicalBlocks, result.PhysicalBlocks, result.Exact = count.Blocks, count.Distinct, count.Exact
	}
	return result, nil
}

func read(ctx context.Context, path string, options diskimage.Options, sink extent.Sink) error {
	image, err := diskimage.Open(ctx, path, options)
	if err != nil {
		return err
	}
	return errors.Join(image.Content(sink), image.Close())
}
