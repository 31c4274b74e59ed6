package dedup

import (
	"context"
	"path/filepath"

	"vhost-dedup/dedup/internal/compact"
	"vhost-dedup/dedup/internal/relocate"
	"vhost-dedup/dedup/internal/scrub"
)

type (
	// CompactReport has the Blocks that Compact moved, and the pool's size before and after.
	CompactReport = compact.Report
	// ScrubOptions say where Scrub may Borrow or Fetch the content of damaged blocks.
	ScrubOptions = scrub.Options
	// MoveOptions let MoveData overwrite its destination (Force), or go on past damage (Salvage).
	MoveOptions = relocate.Options
	// MoveReport is what MoveData did, and what has become of the old data.
	MoveReport = relocate.Report
)

// Compact does at once what the pool does by itself in time: it lays a volume
// out in order and, if Options.Compress is set, compresses it. With an empty
// name it takes every volume, and then empties the half-used parts of the data.
// Progress may be nil. What is done stays done if ctx ends, or if it fails with
// ErrNoSpace for lack of room to move blocks to.
func (p *Pool) Compact(ctx context.Context, name string, progress func(done, total int64)) (CompactReport, error) {
	return whileOpen(p, func() (CompactReport, error) { return p.compactor.Compact(ctx, name, progress) })
}

// Scrub reads every page of metadata and every stored block from the disk, and
// verifies them, while the pool is in use. It rewrites what fails from any sound
// copy in memory or from Fetch, and marks the other blocks as damaged. Unlike Check,
// it does not audit the counts. What it has marked and repaired stays so if ctx ends.
func (p *Pool) Scrub(ctx context.Context, o ScrubOptions) (CheckReport, error) {
	return whileOpen(p, func() (CheckReport, error) { return p.scrubber.Scrub(ctx, o) })
}

// MoveData moves the data to another file or block device while the pool is in
// use. The path is taken as Options.Data is for a new pool, and must hold each
// block at its present offset. Every block is verified there before the pool
// switches. Until then the old data counts, so a move that fails, or is cut short
// by ctx or a crash, changes nothing.
//
// Writes of new content wait during the switch. Other requests do not.
func (p *Pool) MoveData(ctx context.Context, path string, o MoveOptions) (MoveReport, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return MoveReport{}, err
	}
	return whileOpen(p, func() (MoveReport, error) { return p.mover.Move(ctx, path, o) })
}
