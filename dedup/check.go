package dedup

import (
	"context"
	"errors"

	"go.uber.org/zap"

	"vhost-dedup/dedup/internal/check"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/diskio"
	"vhost-dedup/dedup/internal/files"
)

type (
	// CheckReport lists the Problems that remain in the metadata, those that were Repaired,
	// and the Damaged ranges. Each list stops at 10,000 entries. Clean says that it is sound.
	CheckReport = check.Report
	// DamagedRange is bytes of a Volume whose content is lost.
	DamagedRange = check.Range
)

// CheckOptions configure Check.
type CheckOptions struct {
	// Data also reads every stored block and compares it with its fingerprint.
	// Blocks that fail are marked, so that a write of the same content repairs them.
	Data bool
	// Repair rebuilds whatever can be derived from the maps and the data.
	Repair bool
	// Memory is as in Options.
	Memory int64
	// Progress, if set, is told how far the check is. The total can grow.
	Progress func(done, total int64)
}

// Check verifies the pool in dir, which must not be open. Like Open, it
// recovers or upgrades the pool, and restores a bad copy of the superblock.
// An error means that the check could not be made.
func Check(ctx context.Context, dir string, o CheckOptions) (CheckReport, error) {
	open := Options{Memory: o.Memory}
	fsys, err := lockDir(dir, &open)
	if err != nil {
		return CheckReport{}, err
	}
	report, err := checkPool(ctx, fsys, o, limitsFor(open.Memory, AutoHostCache))
	if err != nil {
		err = openError(dir, err)
	}
	return report, err
}

func checkPool(ctx context.Context, fsys diskio.FS, o CheckOptions, l limits) (CheckReport, error) {
	p, err := load(fsys, files.Options{Repair: o.Repair}, l, core.Log{Logger: zap.NewNop()})
	if err != nil {
		return CheckReport{}, err
	}
	report, err := check.Run(ctx, p.toCheck(), check.Options{Data: o.Data, Repair: o.Repair, Memory: l.IndexBytes + l.cacheShare, Progress: o.Progress})
	return report, errors.Join(err, p.release())
}

func (p *Pool) toCheck() check.Pool {
	return check.Pool{Files: p.files, Ledger: p.ledger, Bytes: p.store}
}
