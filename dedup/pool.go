package dedup

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"sync"
	"time"

	"go.uber.org/zap"

	"vhost-dedup/dedup/internal/background"
	"vhost-dedup/dedup/internal/blockstore"
	"vhost-dedup/dedup/internal/budget"
	"vhost-dedup/dedup/internal/bulk"
	"vhost-dedup/dedup/internal/check"
	"vhost-dedup/dedup/internal/compact"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/diskio"
	"vhost-dedup/dedup/internal/files"
	"vhost-dedup/dedup/internal/fill"
	"vhost-dedup/dedup/internal/hints"
	"vhost-dedup/dedup/internal/ioqueue"
	"vhost-dedup/dedup/internal/ledger"
	"vhost-dedup/dedup/internal/quota"
	"vhost-dedup/dedup/internal/relocate"
	"vhost-dedup/dedup/internal/scrub"
	"vhost-dedup/dedup/internal/superblock"
	"vhost-dedup/dedup/internal/volume"
	"vhost-dedup/internal/base/ratelog"
)

// Pool is an open pool. Its methods are safe for concurrent use.
type Pool struct {
	// Each part uses only those before it.
	log       core.Log
	scheduler *background.Scheduler
	files     *files.Files
	ledger    *ledger.Ledger
	hints     *hints.Keeper
	budget    *budget.Budget
	quota     *quota.Quota
	store     *blockstore.Store
	volumes   *volume.Set
	compactor *compact.Compactor
	scrubber  *scrub.Scrubber
	mover     *relocate.Mover
	engine    *ioqueue.Engine
	bulk      bulk.IO
	filler    *fill.Filler

	handles sync.Map // the one *Volume of each *volume.Volume
}

// Open opens the pool in dir for this process alone. It recovers the pool if it
// was not closed, and upgrades it if an earlier release wrote it.
func Open(dir string, o Options) (*Pool, error) {
	fsys, err := lockDir(dir, &o)
	if err != nil {
		return nil, err
	}
	p, err := openPool(fsys, o, limitsFor(o.Memory, o.HostCache))
	if err != nil {
		return nil, openError(dir, err)
	}
	return p, nil
}

func lockDir(dir string, o *Options) (diskio.FS, error) {
	if err := o.resolve(dir); err != nil {
		return nil, err
	}
	fsys, err := diskio.OpenDir(dir, o.Create)
	switch {
	case errors.Is(err, diskio.ErrLocked):
		return nil, fmt.Errorf("%s: %w", dir, ErrInUse)
	case errors.Is(err, fs.ErrNotExist) && !o.Create:
		return nil, openError(dir, ErrNoPool)
	case err != nil:
		return nil, openError(dir, err)
	}
	return fsys, nil
}

func openError(dir string, err error) error { return fmt.Errorf("pool %s: %w", dir, err) }

// load returns the metadata as the last checkpoint has it, and the stored bytes. It takes over fsys.
func load(fsys diskio.FS, o files.Options, l limits, log core.Log) (_ *Pool, err error) {
	p := &Pool{log: log, scheduler: background.New(l.executor)}
	if p.files, err = files.Open(fsys, o); err != nil {
		return nil, err
	}
	if p.ledger, err = ledger.Load(p.files, l.Limits, p.scheduler, log); err != nil {
		return nil, err
	}
	p.hints = hints.Open(p.files, p.ledger, p.scheduler, log)
	if p.ledger.Renaming = p.hints.NoteRenamed; o.Repair {
		p.hints.Discard()
	}
	if p.store, err = blockstore.New(p.files, p.ledger, p.scheduler, log); err == nil && p.files.Unclaimed {
		err = p.claimData()
	}
	if err != nil {
		return nil, errors.Join(err, p.release())
	}
	return p, nil
}

// claimData keeps an adoption off another device that has taken the data's name.
func (p *Pool) claimData() error {
	ours, err := check.Recognize(p.toCheck())
	switch {
	case err != nil:
		return err
	case !ours:
		return fmt.Errorf("cannot use %s: %w: it has no label, and none of the pool's blocks", p.files.DataPath(), ErrWrongData)
	}
	return p.files.Claim()
}

func openPool(fsys diskio.FS, o Options, l limits) (*Pool, error) {
	open := files.Options{Create: o.Create, Force: o.Force, Adopt: o.Adopt, Data: o.Data, JournalSize: l.journalSize}
	p, err := load(fsys, open, l, core.Log{Logger: ratelog.New(o.Log), Advice: o.Advice})
	if err != nil {
		return nil, err
	}
	if err = p.recover(o.Adopt, l.IndexBytes); err == nil {
		err = p.assemble(o, l)
	}
	if err != nil {
		return nil, errors.Join(err, p.release())
	}
	p.start()
	return p, nil
}

func (p *Pool) recover(adopt bool, memory int64) error {
	for _, fault := range p.files.Faults {
		p.ledger.NoteMended(fault)
	}
	if p.files.Misnamed {
		p.log.Warn("the setting of the data names where it was before a move; remove or correct it", zap.String("data", p.files.DataPath()))
	}
	if p.files.Upgraded {
		p.log.Info("upgraded the pool's format; earlier releases cannot open it", zap.Int("format", superblock.Version))
	}
	tx := p.ledger.Alone()
	if tx.Maps.Recounting {
		return check.ErrUnfinished
	}
	if tx.Unverified && !adopt {
		return errUnverified
	}
	if err := p.ledger.Recover(p.store, ledger.Recovery{}); err != nil || !tx.Unverified {
		return err
	}
	p.log.Warn("adopting data that may not match the pool; reading every block", zap.Int64("blocks", tx.Blocks.Count()))
	if err := check.VerifyData(context.Background(), p.toCheck(), memory); err != nil {
		return err
	}
	p.log.Warn("adopted the data", zap.Int64("damaged_blocks", tx.Blocks.Damaged()))
	return nil
}

// assemble makes the other parts of a recovered pool. None does anything yet.
func (p *Pool) assemble(o Options, l limits) error {
	p.budget, p.quota = budget.New(p.ledger, p.scheduler, l.cacheShare), quota.New(p.ledger, o.MaxData, p.log)
	hostCache := budget.Total(l.Limits) + l.cacheShare
	if o.HostCache != AutoHostCache {
		hostCache = min(hostCache, o.HostCache)
	}
	if err := p.store.Start(blockstore.Options{Budget: p.budget, HostCache: hostCache, Compress: o.Compress}); err != nil {
		return err
	}
	p.volumes = volume.NewSet(p.ledger, p.scheduler, p.budget, p.log)
	p.compactor = compact.New(compact.Parts{
		Ledger: p.ledger, Store: p.store, Volumes: p.volumes, Quota: p.quota, Budget: p.budget, Scheduler: p.scheduler, Log: p.log,
		Changed: p.hints.Watch,
	})
	p.scrubber = &scrub.Scrubber{Ledger: p.ledger, Store: p.store, Volumes: p.volumes, Scheduler: p.scheduler, Log: p.log}
	p.mover = &relocate.Mover{Ledger: p.ledger, Store: p.store, Scheduler: p.scheduler, Log: p.log}
	p.engine = &ioqueue.Engine{
		Ledger: p.ledger, Store: p.store, Quota: p.quota, Budget: p.budget, Scheduler: p.scheduler, Log: p.log,
		Observer: p.compactor, Limits: l.queues, VerifyDuplicates: o.VerifyDuplicates,
	}
	p.bulk = bulk.IO{Engine: p.engine}
	p.filler = fill.New(p.bulk, p.volumes, o.Remotes, l.fetches)
	p.engine.Fetcher = p.filler
	p.volumes.Removed = func(v *volume.Volume) {
		p.handles.Delete(v)
		p.filler.NoteRemoved(v)
		p.compactor.NoteRemoved()
	}
	return p.engine.Start()
}

// start begins the background work.
func (p *Pool) start() {
	p.ledger.Start(ledger.Hooks{
		Grown:  func(tx *ledger.Tx) { p.budget.Watch(tx); p.hints.Watch(tx) },
		Tidied: func() { p.quota.WarnIfFilling(); p.compactor.WatchSpace() },
	})
	p.hints.Resume(hints.Parts{Compactor: p.compactor, Grown: p.budget.Watch, Indexed: p.store.Resume})
	p.quota.WarnIfFilling()
	p.ledger.Resume()
	p.volumes.FreeLeftovers()
	p.budget.Rebalance()
	p.filler.Resume()
	p.store.ProbeSoon()
}

// whileOpen keeps Close waiting for a call, or refuses that once the pool is closing.
func whileOpen[T any](p *Pool, call func() (T, error)) (result T, err error) {
	if err := p.scheduler.Enter(); err != nil {
		return result, err
	}
	defer p.scheduler.Leave()
	return call()
}

// do is whileOpen for a call without a result.
func (p *Pool) do(call func() error) error {
	_, err := whileOpen(p, func() (struct{}, error) { return struct{}{}, call() })
	return err
}

// Fingerprint returns the fingerprint that this pool gives a block.
func (p *Pool) Fingerprint(block []byte) Fingerprint { return p.store.Fingerprint(block) }

// WaitIndex waits until the pool knows the fingerprints of its blocks again.
// Before that, a large pool that was just opened may store a duplicate twice.
func (p *Pool) WaitIndex(ctx context.Context) error {
	select {
	case <-p.hints.Await():
		return nil
	case <-p.scheduler.Running().Done():
		return core.ErrClosed
	case <-ctx.Done():
		return ctx.Err()
	}
}

// BeginShutdown prepares for Close. Long jobs stop resting, and a deletion or shrink
// returns without freeing its blocks, which the next Open does. Fills stop, and
// calls that wait for a remote fail with ErrInterrupted. The requests of a Queue
// go on waiting; see Queue.Interrupt.
func (p *Pool) BeginShutdown() { p.scheduler.BeginShutdown() }

// PauseBackground has the work that nobody waits for, such as compaction, stand still
// for a while. It is for a moment in which a VM is paused, and waits for other work.
func (p *Pool) PauseBackground(d time.Duration) { p.scheduler.Pause(d) }

// Close waits for running calls and for every Queue to be closed, makes all
// writes durable, and gives free space back to the host.
func (p *Pool) Close() error {
	brief := p.scheduler.Err() != nil
	if !p.scheduler.Stop() {
		return core.ErrClosed
	}
	p.scheduler.WaitForCalls()
	p.hints.Close()
	return errors.Join(p.ledger.Close(brief), p.release())
}

// release frees memory and files without writing anything.
func (p *Pool) release() (err error) {
	if p.scheduler.Stop(); p.filler != nil {
		p.filler.Wait()
	}
	if p.store.Free(); p.engine != nil {
		err = p.engine.Free()
	}
	p.hints.Release()
	return errors.Join(err, p.ledger.Release())
}
