package dedup

import (
	"context"
	"errors"

	"go.uber.org/zap"

	"vhost-dedup/dedup/internal/check"
	"vhost-dedup/dedup/internal/diskio"
	"vhost-dedup/dedup/internal/files"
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

// CheckReport is what Check found. Each list stops at 10,000 entries.
type CheckReport struct {
	Problems []string       // faults in the metadata that remain
	Repaired []string       // faults that Repair mended
	Damaged  []DamagedRange // what cannot be read
	Blocks   int64          // stored in the pool
}

// DamagedRange is bytes of a volume whose content is lost.
type DamagedRange struct {
	Volume         string
	Offset, Length int64
}

// Clean reports whether the pool is sound now.
func (r CheckReport) Clean() bool { return len(r.Problems) == 0 && len(r.Damaged) == 0 }

// Check verifies the pool in dir, which must not be open. Like Open, it
// recovers or upgrades the pool, and restores a bad copy of the superblock.
// An error means that the check could not be made.
func Check(ctx context.Context, dir string, o CheckOptions) (CheckReport, error) {
	open := Options{Memory: o.Memory}
	fsys, err := lockDir(dir, &open)
	if err != nil {
		return CheckReport{}, err
	}
	report, err := checkPool(ctx, fsys, o, limitsFor(open.Memory))
	if err != nil {
		err = openError(dir, err)
	}
	return report, err
}

func checkPool(ctx context.Context, fsys diskio.FS, o CheckOptions, l limits) (CheckReport, error) {
	meta, err := load(fsys, files.Options{Repair: o.Repair}, l, zap.NewNop())
	if err != nil {
		return CheckReport{}, err
	}
	found, err := check.Run(ctx, meta, check.Options{Data: o.Data, Repair: o.Repair, Memory: l.indexBytes, Progress: o.Progress})
	report := CheckReport{Problems: found.Problems, Repaired: found.Repaired, Blocks: meta.Blocks.Count()}
	for _, r := range found.Damaged {
		report.Damaged = append(report.Damaged, DamagedRange(r))
	}
	return report, errors.Join(err, meta.Release(errClosed))
}
