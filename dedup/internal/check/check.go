// Package check verifies and repairs a pool that nothing else uses.
package check

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"vhost-dedup/dedup/internal/blockstore"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/files"
	"vhost-dedup/dedup/internal/journal"
	"vhost-dedup/dedup/internal/ledger"
	"vhost-dedup/dedup/internal/maps"
	"vhost-dedup/dedup/internal/pager"
)

// Options are those of dedup.CheckOptions.
type Options struct {
	Data, Repair bool
	Memory       int64 // bytes for counting
	Progress     func(done, total int64)
	// Wanted, if set, is told what a repair could take from backups. If there is any, another
	// repair must follow, with what was Fetched. Only that one frees or keeps what no map reaches.
	Wanted  func(Backup)
	Fetched []Backup
}

// ErrUnfinished is for a pool whose counts may be too low, so that blocks in use would be freed.
var ErrUnfinished = core.Damagef("a repair was interrupted, and must be run again")

// MaxFindings bounds each list of a Report, but see AddRange.
const MaxFindings = 10000

// Report is what a check or a scrub has found.
type Report struct {
	Problems []string // faults in the metadata that remain
	Repaired []string // faults that were repaired
	Lost     []string // what a repair has given up, and no range can name
	Damaged  []Range  // what cannot be read
	Blocks   int64    // stored in the pool
}

// Clean reports whether the pool is sound now, and has lost nothing on the way.
func (r Report) Clean() bool { return len(r.Problems)+len(r.Lost)+len(r.Damaged) == 0 }

// Note adds to a list of a Report, unless that is full.
func Note(list *[]string, format string, args ...any) {
	if len(*list) < MaxFindings {
		*list = append(*list, fmt.Sprintf(format, args...))
	}
}

// Pool is one that nothing else uses.
type Pool struct {
	Files  *files.Files
	Ledger *ledger.Ledger
	Bytes  *blockstore.Store
}

// Range is bytes of a volume whose content is lost.
type Range struct {
	Volume         string
	Offset, Length int64
}

type checker struct {
	Pool
	*ledger.Tx
	ctx     context.Context //nolint:containedctx // lives for one call
	options Options
	report  Report
	// generous keeps every count that is too high. The journal was written when
	// it may have been right: what a lost map referred to must outlast replay.
	generous    bool
	audited     bool // so damaged pages have been reported
	done, total int64

	mapsLost    bool                      // some map has a marker for that
	unmapped    bool                      // this run has given up a node or a volume, whose blocks replay may have freed
	origins     []maps.NodeID             // that it has given up, and that are yet to count among the SoleLosses
	hidden      map[core.VolumeID]string  // see describe
	quiet       bool                      // the audit corrects counts that the repair itself has changed
	substitutes map[maps.Entry]maps.Entry // blocks from backups, for damaged ones
}

// Run checks a ledger that has been loaded and not recovered. An error means
// that the check could not be made.
func Run(ctx context.Context, p Pool, o Options) (Report, error) {
	c := newChecker(ctx, p, o)
	for _, fault := range p.Files.Faults {
		c.report.Repaired = append(c.report.Repaired, fmt.Sprintf("%v; restored from the other copy", fault))
	}
	c.Pager.Thorough = true
	c.Pager.Copies.Discard() // they would hide damage
	p.Files.BypassCache()    // so would that
	c.Pager.Rebuilt = c.noteRebuilt
	for _, fault := range p.Ledger.TakeMended() { // while the catalog was read
		c.noteRebuilt(fault)
	}
	if c.unmapped = c.Catalog.Incomplete; c.unmapped {
		c.found("part of the list of volumes is lost, with its copy and its parity")
		Note(&c.report.Lost, "the names and settings of some volumes; the content of each, unless another volume equals it, is in a snapshot %q, numbered if there are several", foundName)
	}
	err := c.run()
	if err == nil {
		err = c.advance(max(c.total-c.done, 0))
	}
	c.report.Blocks = c.Blocks.Count()
	return c.report, err
}

func newChecker(ctx context.Context, p Pool, o Options) *checker {
	return &checker{Pool: p, Tx: p.Ledger.Alone(), ctx: ctx, options: o}
}

// Audit returns the faults in the metadata of a ledger that is alone. It writes nothing.
func Audit(ctx context.Context, p Pool) ([]string, error) {
	c := newChecker(ctx, p, Options{})
	err := c.audit()
	return c.report.Problems, err
}

// run audits the checkpoint first, since replay needs it to be sound, and then
// what the journal makes of it.
func (c *checker) run() error {
	c.generous = c.options.Repair
	if err := c.audit(); err != nil {
		return err
	}
	if c.Maps.Recounting && !c.options.Repair {
		c.found("%v", ErrUnfinished)
	}
	if c.generous, c.audited = false, true; len(c.report.Problems) > 0 {
		return c.nameDamage()
	}
	if recovered, err := c.recover(); err != nil || !recovered {
		return err
	}
	if err := c.auditRecovered(); err != nil {
		return err
	}
	if len(c.report.Repaired) > 0 && c.options.Repair {
		c.Catalog.SuspectKept() // those that the journal has made, too
	}
	if err := c.verifyData(c.options.Data || c.Unverified || c.unmapped && c.Replayed); err != nil {
		return err
	}
	if err := errors.Join(c.Ledger.Settle(), c.Ledger.Finish()); err != nil {
		return err
	}
	backups, err := c.wanted()
	for _, backup := range backups {
		c.options.Wanted(backup)
	}
	return errors.Join(err, c.nameDamage())
}

// auditRecovered frees what no map reaches, unless it may be what a volume has lost.
func (c *checker) auditRecovered() error {
	if !c.options.Repair {
		if !c.Replayed {
			return nil
		}
		return c.audit()
	}
	backups, err := c.wanted()
	if err != nil {
		return err
	}
	c.generous = len(backups) > 0
	c.Maps.Recounting = c.Maps.Recounting || c.mapsLost || len(c.options.Fetched) > 0 || c.Catalog.Incomplete
	if err := c.restore(); err != nil {
		return err
	}
	if c.mapsLost && !c.generous || c.Catalog.Incomplete {
		if err := c.keepUnreachable(); err != nil {
			return err
		}
	}
	if err := c.audit(); err != nil {
		return err
	}
	if c.generous, c.quiet = false, false; !c.Maps.Recounting {
		return nil
	}
	c.Maps.Recounting, c.Catalog.Incomplete = false, false
	return c.save()
}

func (c *checker) recover() (bool, error) {
	how := ledger.Recovery{Salvage: c.options.Repair}
	err := c.Ledger.Recover(c.Bytes, how)
	if errors.Is(err, journal.ErrGap) {
		if c.found("%v; a repair gives up what was written in that part", err); !c.options.Repair {
			return false, nil
		}
		c.Unverified, how.GaveUp = true, func(format string, args ...any) { Note(&c.report.Lost, format, args...) }
		if err := c.save(); err != nil {
			return false, err
		}
		// Zeros replace what a short file lacks.
		if err = c.Files.Journal.Allocate(0, c.Files.Super.JournalSize); err == nil {
			err = c.Ledger.Recover(c.Bytes, how)
		}
	}
	for _, fault := range c.Ledger.TakeMended() {
		Note(&c.report.Repaired, "%v; written again", fault)
	}
	if errors.Is(err, core.ErrDamaged) {
		c.report.Problems = append(c.report.Problems, err.Error())
		return false, nil
	}
	return err == nil, err
}

// found notes a fault that Repair removes.
func (c *checker) found(format string, args ...any) {
	list := &c.report.Problems
	if c.options.Repair {
		list = &c.report.Repaired
	}
	if !c.quiet {
		Note(list, format, args...)
	}
}

// noteRebuilt notes a page once, however often it is found.
func (c *checker) noteRebuilt(fault error) {
	text := fmt.Sprintf("%v; a repair rebuilds it without loss", fault)
	if !slices.Contains(c.report.Problems, text) && !slices.Contains(c.report.Repaired, text) {
		c.found("%s", text)
	}
}

// advance reports progress, in blocks, and saves repairs before they outgrow
// memory. It invalidates every page that the caller has.
func (c *checker) advance(blocks int64) error {
	c.done += blocks
	if c.options.Progress != nil && blocks > 0 {
		c.options.Progress(c.done, max(c.total, c.done))
	}
	if c.options.Repair && c.Pager.Pinned() > c.Pager.Budget() {
		if err := c.save(); err != nil {
			return err
		}
	}
	return c.ctx.Err()
}

func (c *checker) save() error {
	if c.Space.Live {
		return c.Ledger.Checkpoint()
	}
	return c.Ledger.CheckpointAt(c.Files.Super.Replay)
}

// read returns a copy of a page. One that is damaged comes as zeros, with the reason.
func (c *checker) read(t pager.Table, n uint64) (page pager.Page, damage, err error) {
	p, err := c.Pager.Get(t, n)
	if errors.Is(err, core.ErrDamaged) {
		return page, err, nil
	}
	if err != nil {
		return page, nil, err
	}
	return *p.Page, nil, nil
}

// replace stores a rebuilt page, if this is a repair.
func (c *checker) replace(t pager.Table, n uint64, content *pager.Page) error {
	if !c.options.Repair {
		return nil
	}
	return c.Pager.Replace(t, n, content)
}

func (c *checker) audit() error {
	if err := c.auditDirectory(); err != nil || len(c.report.Problems) > 0 {
		return err
	}
	leaves, err := c.auditMaps()
	if err == nil {
		err = c.auditBlocks(leaves)
	}
	if err == nil {
		err = c.auditSpares()
	}
	if err == nil && len(c.report.Repaired) > 0 && c.options.Repair {
		c.Catalog.SuspectKept()
		err = c.save()
	}
	return err
}

// auditDirectory comes first, since no other page can be read without it.
func (c *checker) auditDirectory() error {
	for n := range c.Pager.End(pager.Directory) {
		if !c.Pager.Written(pager.Directory, n) {
			continue
		}
		_, damage, err := c.read(pager.Directory, n)
		if damage != nil {
			if c.found("%v", damage); c.options.Repair {
				err = c.Pager.RebuildDirectoryPage(n)
			}
		}
		if err = errors.Join(err, c.advance(0)); err != nil {
			return err
		}
	}
	return nil
}
