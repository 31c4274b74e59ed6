package estimate

import (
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
	Packing       []string         `json:"packing,omitempty"`
	Disk          string           `json:"disk,omitempty"` // its name in an archive
	Size          int64            `json:"size"`
	LogicalBlocks int64            `json:"logical_blocks"`     // those that are not all zeros
	AddedBlocks   int64            `json:"added_blocks"`       // distinct, and in no image before it
	AddedBytes    int64            `json:"added_stored_bytes"` // the space that those take
	Warnings      []string         `json:"warnings,omitempty"`
}

// Images reads the images at paths. Its Callbacks hear of progress through them all.
func Images(ctx context.Context, paths []string, options diskimage.Options) (Result, error) {
	// A mistyped last name should not cost the time of reading all the others.
	inputs, err := list(ctx, paths, options)
	if err != nil {
		return Result{}, err
	}
	var result Result
	counter, callbacks := NewCounter(DefaultCapacity), options.Callbacks
	for i, in := range inputs {
		var image Image
		if in.skip == nil {
			options.Callbacks.Progress = share(inputs, i, callbacks.Progress)
			if image, err = read(ctx, in.path, options, counter); err != nil {
				// What is packed shows only now whether it is a disk.
				if !errors.Is(err, diskimage.ErrNoDisk) || counter.Count().Blocks > result.LogicalBlocks {
					return Result{}, err
				}
				inputs[i].skip = err
			}
		}
		if skip := inputs[i].skip; skip != nil {
			result.Skipped = append(result.Skipped, Skipped{in.path, skip.Error()})
		} else {
			result.add(image, counter.Count())
		}
	}
	if len(result.Images) == 0 {
		return Result{}, inputs[0].skip
	}
	return result, nil
}

// add takes the count with which image ends.
func (r *Result) add(image Image, count Count) {
	image.LogicalBlocks, image.AddedBlocks = count.Blocks-r.LogicalBlocks, max(count.Distinct-r.PhysicalBlocks, 0)
	image.AddedBytes, r.StoredBytes = max(count.StoredBytes-r.StoredBytes, 0), count.StoredBytes
	r.LogicalBlocks, r.PhysicalBlocks, r.Exact = count.Blocks, count.Distinct, count.Exact
	r.Images = append(r.Images, image)
}

// An input is one of the files that were named.
type input struct {
	path   string
	length int64 // to read; 0 if unknown
	skip   error // why it is no disk
}

// list sorts paths into disks and the other files that a wildcard catches: text,
// and the parts of another image, which would otherwise count twice.
func list(ctx context.Context, paths []string, options diskimage.Options) ([]input, error) {
	type part struct{ path, whole string }
	var parts []part
	inputs := make([]input, len(paths))
	for i, path := range paths {
		info, err := diskimage.Probe(ctx, path, options)
		inputs[i] = input{path, info.Length, err}
		for _, name := range info.Parts {
			parts = append(parts, part{name, path})
		}
	}
	for i, in := range inputs {
		if at := slices.IndexFunc(parts, func(p part) bool { return diskimage.SameFile(p.path, in.path) }); at >= 0 {
			inputs[i] = input{path: in.path, skip: fmt.Errorf("image %q: it is a part of %q", in.path, parts[at].whole)}
		} else if in.skip != nil && !errors.Is(in.skip, diskimage.ErrNoDisk) {
			return nil, in.skip
		}
	}
	return inputs, nil
}

// share turns progress through one input into progress through them all.
func share(inputs []input, current int, progress func(done, total int64)) func(done, total int64) {
	length := inputs[current].length
	if progress == nil || length == 0 {
		return progress
	}
	var before, all int64
	for i, in := range inputs {
		if all += in.length; i < current {
			before = all
		}
	}
	return func(done, total int64) { progress(before+int64(float64(length)*float64(done)/float64(total)), all) }
}

func read(ctx context.Context, path string, options diskimage.Options, counter *Counter) (Image, error) {
	image, err := diskimage.Open(ctx, path, options)
	if err != nil {
		return Image{}, err
	}
	err = extent.Gather(image.Content, extent.PackBytes)(func(_ int64, data []byte) error {
		counter.Add(data)
		return ctx.Err()
	})
	found := Image{Path: path, Format: image.Format, Packing: image.Packing, Disk: image.Member, Size: image.Size, Warnings: image.Warnings}
	return found, errors.Join(err, image.Close())
}
