package dedup

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"sync"
	"sync/atomic"

	"go.uber.org/zap"

	"vhost-dedup/dedup/internal/check"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/diskio"
	"vhost-dedup/dedup/internal/files"
	"vhost-dedup/dedup/internal/hostcache"
	"vhost-dedup/dedup/internal/ledger"
	"vhost-dedup/dedup/internal/superblock"
	"vhost-dedup/internal/base/offheap"
	"vhost-dedup/internal/base/ratelog"
)

// Pool is an open pool. Its methods are safe for concurrent use.
type Pool struct {
	meta             *ledger.Ledger
	limits           limits
	verifyDuplicates bool
	compress         bool
	log              *zap.Logger
	advice           func(error) string
	buffers          *bufferArena
	flights          flights
	idleQueues       chan *Queue      // kept for ReadAt and WriteAt
	host             *hostcache.Cache // nil if there is none
	cacheLimit       int              // pages
	resizeMu         sync.Mutex
	seeks            seekSensor
	windows          windowReader
	compactor        compactor
	fetcher          fetcher
	packBuffers      packBuffers
	// One of each of these long jobs runs at a time.
	measuring, scrubbing, moving sync.Mutex
	// packing is shared by the packers while they have places. They take several,
	// so a move that paused the space amid that would wait for them for ever.
	packing sync.RWMutex
	maintenance
	// batches counts the passes of all queues but the fills', to tell a busy pool from an idle one.
	batches                  atomic.Uint64
	checksumErrors, repaired atomic.Int64
	helping                  atomic.Int32 // goroutines in crews
	// users counts open queues and running calls, which Close waits for.
	users sync.WaitGroup

	// These require meta.Mu.
	closing    bool
	dataPath   string
	cachePages int   // the host cache's capacity
	jobMemory  int64 // bytes; see takeMemory
	quota      quota
	promised   int64 // blocks of its room that fetches are about to store
	volumes    map[core.VolumeID]*Volume
	retired    Counters // of deleted volumes
}

// Open opens the pool in dir for this process alone. It recovers the pool if it
// was not closed, and upgrades it if an earlier release wrote it.
func Open(dir string, o Options) (*Pool, error) {
	fsys, err := lockDir(dir, &o)
	if err != nil {
		return nil, err
	}
	p, err := openPool(fsys, o, limitsFor(o.Memory))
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

// load returns the metadata as the last checkpoint has it. It takes over fsys.
func load(fsys diskio.FS, o files.Options, l limits, log *zap.Logger) (*ledger.Ledger, error) {
	f, err := files.Open(fsys, o)
	if err != nil {
		return nil, err
	}
	return ledger.Load(f, l.Limits, log)
}

func openPool(fsys diskio.FS, o Options, l limits) (_ *Pool, err error) {
	p := &Pool{
		limits: l, verifyDuplicates: o.VerifyDuplicates, compress: o.Compress, log: ratelog.New(o.Log), advice: o.Advice,
		volumes: map[core.VolumeID]*Volume{}, idleQueues: make(chan *Queue, 4),
	}
	p.windows.pool, p.compactor.zones = p, map[zoneID]*zone{}
	p.fetcher.init(o.Remotes)
	open := files.Options{Create: o.Create, Force: o.Force, Adopt: o.Adopt, Data: o.Data, JournalSize: l.journalSize}
	if p.meta, err = load(fsys, open, l, p.log); err != nil {
		return nil, err
	}
	p.meta.Failed = func(cause error) {
		p.logError("pool is now read-only; fix the cause, then restart the daemon", cause)
	}
	if err = p.recover(o.Adopt); err == nil {
		p.buffers, err = newBufferArena(l.chunks)
	}
	if err == nil {
		err = p.openHostCache(o.HostCache)
	}
	if err != nil {
		return nil, errors.Join(err, p.release())
	}
	p.quota, p.dataPath = newQuota(p.meta, o.MaxData), p.meta.Files.DataPath()
	for _, state := range p.meta.Catalog.All() {
		p.adoptLocked(state.ID)
	}
	p.start()
	return p, nil
}

func (p *Pool) recover(adopt bool) error {
	m := p.meta
	for _, fault := range m.Files.Faults {
		p.log.Warn("restored a copy of the superblock from the other", zap.Error(fault))
	}
	if m.Files.Misnamed {
		p.log.Warn("the setting of the data names where it was before a move; remove or correct it", zap.String("data", m.Files.DataPath()))
	}
	if m.Files.Upgraded {
		p.log.Info("upgraded the pool's format; earlier releases cannot open it", zap.Int("format", superblock.Version))
	}
	if m.Unverified && !adopt {
		return errUnverified
	}
	if err := m.Recover(ledger.Recovery{}); err != nil || !m.Unverified {
		return err
	}
	p.log.Warn("adopting data that may not match the pool; reading every block", zap.Int64("blocks", m.Blocks.Count()))
	if err := check.VerifyData(context.Background(), m, p.limits.indexBytes); err != nil {
		return err
	}
	p.log.Warn("adopted the data", zap.Int64("damaged_blocks", m.Blocks.Damaged()))
	return nil
}

// logError adds the remedy that the pool's user knows.
func (p *Pool) logError(message string, err error, fields ...zap.Field) {
	if fields = append(fields, zap.Error(err)); p.advice != nil {
		if remedy := p.advice(err); remedy != "" {
			fields = append(fields, zap.String("remedy", remedy))
		}
	}
	p.log.Error(message, fields...)
}

// Fingerprint returns the fingerprint that this pool gives a block.
func (p *Pool) Fingerprint(block []byte) Fingerprint { return p.meta.Fingerprint(block) }

// enter keeps the pool open until the caller calls p.users.Done.
func (p *Pool) enter() error {
	p.meta.Mu.Lock()
	defer p.meta.Mu.Unlock()
	if p.closing {
		return errClosed
	}
	p.users.Add(1)
	return nil
}

// Close waits for running calls and for every Queue to be closed, makes all
// writes durable, and gives free space back to the host.
func (p *Pool) Close() error {
	p.meta.Mu.Lock()
	again := p.closing
	p.closing = true
	p.meta.Mu.Unlock()
	if again {
		return errClosed
	}
	hurried := p.hurried.Load()
	p.stopMaintenance()
	p.users.Wait()

	err := p.meta.Settle()
	if err == nil {
		p.giveBack(true, lastRound(hurried))
		err = p.meta.Finish()
	}
	return errors.Join(err, p.release())
}

// release frees memory and files without writing anything.
func (p *Pool) release() error {
	p.fetcher.stop()
	p.await(&p.fetcher.jobs)
	p.await(&p.windows.running)
	offheap.Free(p.windows.buffer)
	p.packBuffers.free()
	var errs []error
	for len(p.idleQueues) > 0 {
		errs = append(errs, (<-p.idleQueues).free())
	}
	p.meta.Mu.Lock()
	if p.closing = true; p.meta.Blocks.Index != nil {
		p.meta.Blocks.Index.Free()
	}
	p.meta.Mu.Unlock()
	if p.host != nil {
		p.host.Free()
	}
	if p.buffers != nil {
		p.buffers.free()
	}
	return errors.Join(append(errs, p.meta.Release(errClosed))...)
}
