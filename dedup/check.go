package dedup

import (
	"context"
	"errors"
	"fmt"

	"go.uber.org/zap"

	"vhost-dedup/dedup/internal/check"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/diskio"
	"vhost-dedup/dedup/internal/files"
)

type (
	// CheckReport lists the Problems that remain in the metadata, those that were Repaired, what a
	// repair has Lost that has no range, and the Damaged ranges. Each list stops at 10,000 entries. Clean says that it is sound.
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
	// Backups, if set, lets a repair take what volumes have lost from the versions that they
	// were pushed to or pulled from. If there is any, the pool is opened for that, with the Remotes.
	Backups Backups
	// Memory is as in Options.
	Memory int64
	// Progress, if set, is told how far the check is. The total can grow.
	Progress func(done, total int64)
}

// Backups are Remotes that need the pool.
type Backups interface {
	Remotes
	// Bind is called once the pool is open.
	Bind(*Pool)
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

// staysLocked lets a pool be opened several times, with no other process between.
type staysLocked struct{ diskio.FS }

func (staysLocked) Close() error { return nil }

func checkPool(ctx context.Context, fsys diskio.FS, o CheckOptions, l limits) (_ CheckReport, err error) {
	defer func() { err = errors.Join(err, fsys.Close()) }()
	dir, options := staysLocked{fsys}, check.Options{Data: o.Data, Repair: o.Repair, Memory: l.IndexBytes + l.cacheShare, Progress: o.Progress}
	var wanted []check.Backup
	if o.Backups != nil {
		options.Wanted = func(b check.Backup) { wanted = append(wanted, b) }
	}
	first, err := checkOnce(ctx, dir, options, l)
	if err != nil || len(wanted) == 0 {
		return first, err
	}
	var failure error
	options.Fetched, failure = fetchBackups(ctx, dir, o.Backups, wanted, l)
	options.Wanted, options.Data = nil, false
	report, err := checkOnce(ctx, dir, options, l)
	report.Repaired, report.Lost = append(first.Repaired, report.Repaired...), append(first.Lost, report.Lost...)
	if failure != nil && len(report.Damaged) > 0 {
		check.Note(&report.Problems, "%v; another repair tries again", failure)
	}
	return report, err
}

func checkOnce(ctx context.Context, dir diskio.FS, o check.Options, l limits) (CheckReport, error) {
	p, err := load(dir, files.Options{Repair: o.Repair}, l, core.Log{Logger: zap.NewNop()})
	if err != nil {
		return CheckReport{}, err
	}
	report, err := check.Run(ctx, p.toCheck(), o)
	return report, errors.Join(err, p.release())
}

// fetchBackups returns what it could get, and the first reason why that is not all.
func fetchBackups(ctx context.Context, dir diskio.FS, backups Backups, wanted []check.Backup, l limits) (fetched []check.Backup, failure error) {
	p, err := openPool(dir, Options{Remotes: backups, Log: zap.NewNop()}, l)
	if err != nil {
		return nil, err
	}
	backups.Bind(p)
	if err := p.WaitIndex(ctx); err != nil { // most of what comes is stored already
		return nil, errors.Join(err, p.Close())
	}
	for _, backup := range wanted {
		if backup.Into, backup.Ranges, err = p.filler.Restore(ctx, backup.Kept, backup.Ranges); len(backup.Ranges) > 0 {
			fetched = append(fetched, backup)
		}
		if err != nil && failure == nil {
			failure = fmt.Errorf("cannot take all that is lost from the backup %s: %w", backup.Kept.Ref, err)
		}
	}
	if err := p.Close(); err != nil { // so it may not be durable
		return nil, err
	}
	return fetched, failure
}

func (p *Pool) toCheck() check.Pool {
	return check.Pool{Files: p.files, Ledger: p.ledger, Bytes: p.store}
}
