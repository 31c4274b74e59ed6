package dedup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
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

// maxFindings bounds each list of a CheckReport.
const maxFindings = 10000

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
// recovers a pool that was not closed and restores a bad copy of the
// superblock. An error means that the check could not be made.
func Check(ctx context.Context, dir string, o CheckOptions) (CheckReport, error) {
	open := Options{Memory: o.Memory}
	fsys, err := lockDir(dir, &open)
	if err != nil {
		return CheckReport{}, err
	}
	p, from, err := loadPool(fsys, open, limitsFor(open.Memory))
	if err != nil {
		return CheckReport{}, openError(dir, err)
	}
	report, err := p.check(ctx, from, o)
	if err = errors.Join(err, p.release()); err != nil {
		err = openError(dir, err)
	}
	return report, err
}

// checker is one run of Check, on a pool that nothing else uses.
type checker struct {
	*Pool
	ctx     context.Context //nolint:containedctx // lives for one call
	options CheckOptions
	report  CheckReport
	at      replayPoint // the state being checked
	done    int64
	total   int64
}

func (p *Pool) check(ctx context.Context, from replayPoint, o CheckOptions) (CheckReport, error) {
	c := &checker{Pool: p, ctx: ctx, options: o, at: from}
	for _, fault := range p.files.superFaults {
		c.report.Repaired = append(c.report.Repaired, fmt.Sprintf("%v; restored from the other copy", fault))
	}
	err := c.run()
	c.report.Blocks = p.space.used
	return c.report, err
}

// run audits the checkpoint first, since replay needs it to be sound, and then
// what the journal makes of it.
func (c *checker) run() error {
	if err := c.audit(); err != nil {
		return err
	}
	if len(c.report.Problems) > 0 {
		return c.nameDamage()
	}
	if recovered, err := c.recoverJournal(); err != nil || !recovered {
		return err
	}
	if c.pager.pinned() > 0 {
		if err := c.audit(); err != nil {
			return err
		}
	}
	if c.options.Data || c.unverified {
		if err := c.verifyData(); err != nil {
			return err
		}
		c.unverified = false
	}
	if err := c.checkpointIf(always); err != nil {
		return err
	}
	return c.nameDamage()
}

func (c *checker) recoverJournal() (bool, error) {
	apply := c.applyLocked
	if c.options.Repair {
		apply = c.salvageLocked
	}
	err := c.recover(c.at, false, apply)
	if errors.Is(err, errJournalGap) {
		if c.found("%v; the writes from there on are lost", err); !c.options.Repair {
			return false, nil
		}
		c.unverified = true
		// Zeros replace what a short file lacks.
		if err = cmp.Or(c.save(), c.journal.file.Allocate(0, c.journal.size)); err == nil {
			err = c.recover(c.at, true, apply)
		}
	}
	if errors.Is(err, ErrDamaged) {
		c.report.Problems = append(c.report.Problems, err.Error())
		return false, nil
	}
	c.at = c.journal.point()
	return err == nil, err
}

// salvageLocked applies a record to a checkpoint that may have lost part of a
// map, and with it the last reference to blocks that the record still knows.
func (c *checker) salvageLocked(r *record) error {
	switch v := c.volumes[r.volume]; {
	case r.kind == recordDrop && v != nil:
		if err := c.maps.unmap(&v.state.Root, mapHeight-1, span{0, mapEnd}); err != nil {
			return err
		}
	case r.kind == recordShare || r.kind == recordFlags:
		entry, err := c.blocks.get(r.block)
		if err != nil || entry.refs == 0 && r.kind == recordFlags {
			return err
		}
		if entry.refs == 0 {
			if entry, err = c.rehash(r.block); err != nil {
				return err
			}
			r.kind, r.fingerprint = recordStore, entry.fingerprint
		}
	}
	return c.applyLocked(r)
}

// found notes a fault that Repair mends.
func (c *checker) found(format string, args ...any) {
	list := &c.report.Problems
	if c.options.Repair {
		list = &c.report.Repaired
	}
	if len(*list) < maxFindings {
		*list = append(*list, fmt.Sprintf(format, args...))
	}
}

// advance reports progress, in blocks, and saves repairs before they outgrow
// memory. It invalidates every page that the caller holds.
func (c *checker) advance(blocks int64) error {
	c.done += blocks
	if c.options.Progress != nil && blocks > 0 {
		c.options.Progress(c.done, max(c.total, c.done))
	}
	if c.pager.pinned() > c.pager.budget {
		if err := c.save(); err != nil {
			return err
		}
	}
	return c.ctx.Err()
}

func (c *checker) save() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.checkpointLocked(c.at)
}

func (c *checker) audit() error {
	before := len(c.report.Repaired)
	leaves, err := c.auditMaps()
	if err == nil {
		err = c.auditBlocks(leaves)
	}
	if err == nil && len(c.report.Repaired) > before {
		err = c.save()
	}
	return err
}
