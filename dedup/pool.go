package dedup

import (
	"errors"
	"fmt"
	"io/fs"
	"sync"
	"sync/atomic"
	"time"

	"github.com/minio/highwayhash"
	"go.uber.org/zap"

	"vhost-dedup/dedup/internal/diskio"
	"vhost-dedup/internal/base/offheap"
	"vhost-dedup/internal/base/ratelog"
)

// Pool is an open pool. Its methods are safe for concurrent use.
type Pool struct {
	identity         identity
	limits           limits
	verifyDuplicates bool
	log              *zap.Logger
	files            *poolFiles
	device           diskio.Device
	buffers          *bufferArena
	flights          flights
	zeros            []byte // an extent of them, aligned
	compareBuffers   chan []byte
	idleQueues       chan *Queue // kept for ReadAt and WriteAt
	maintenance
	// hash replaces the fingerprint function in tests of collisions.
	hash func([]byte) Fingerprint
	// batches counts the passes of all queues, to tell a busy pool from an idle one.
	batches atomic.Uint64
	hurried atomic.Bool
	// users counts open queues and running calls, which Close waits for.
	users sync.WaitGroup

	checkpointMu sync.Mutex
	syncMu       sync.Mutex

	mu                sync.Mutex
	closing           bool
	failure           error // why the pool takes no more changes
	unverified        bool  // see superblock.Unverified
	generation        uint64
	journal           *journal
	pager             *pager
	space             *space
	allocator         *allocator
	blocks            *blockTable
	nodes             *nodeTable
	maps              *mapStore
	volumes           map[volumeID]*Volume
	nextVolume        volumeID
	unsyncedBlocks    int64
	releasing         chan struct{} // closed once the space being given back is free again
	lastRepairFailure time.Time
	lastSync          time.Duration
	scratch           []byte
	retired           Counters // of deleted volumes
	checksumErrors    int64
	repaired          int64
	fullness          int // index of the next of spaceWarnings to give
}

// Open opens the pool in dir for this process alone, and recovers it if it was
// not closed.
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
		return nil, fmt.Errorf("%s: %w; stop that one, or choose another with --pool", dir, ErrInUse)
	case errors.Is(err, fs.ErrNotExist) && !o.Create:
		return nil, openError(dir, ErrNoPool)
	case err != nil:
		return nil, openError(dir, err)
	}
	return fsys, nil
}

func openError(dir string, err error) error { return fmt.Errorf("pool %s: %w", dir, err) }

func openPool(fsys diskio.FS, o Options, l limits) (*Pool, error) {
	p, from, err := loadPool(fsys, o, l)
	if err != nil {
		return nil, err
	}
	for _, fault := range p.files.superFaults {
		p.log.Warn("restored a copy of the superblock from the other", zap.Error(fault))
	}
	if err = errUnverified; !p.unverified {
		err = p.recover(from, false, p.applyLocked)
	}
	if err != nil {
		if errors.Is(err, ErrDamaged) {
			err = fmt.Errorf("%w; run `vhost-dedup check --repair`", err)
		}
		return nil, errors.Join(err, p.release())
	}
	p.start()
	return p, nil
}

// loadPool returns the pool as its last checkpoint has it. It takes over fsys.
func loadPool(fsys diskio.FS, o Options, l limits) (*Pool, replayPoint, error) {
	p := &Pool{
		limits: l, verifyDuplicates: o.VerifyDuplicates, log: ratelog.New(o.Log), files: &poolFiles{dir: fsys},
		volumes: map[volumeID]*Volume{}, idleQueues: make(chan *Queue, 4),
	}
	super, err := p.files.open(&o, l.journalSize)
	if err == nil {
		err = p.assemble(super, o.MaxData)
	}
	if err != nil {
		return nil, replayPoint{}, errors.Join(err, p.release())
	}
	return p, super.Replay, nil
}

func (p *Pool) assemble(super *superblock, maxData int64) (err error) {
	p.identity, p.generation, p.nextVolume, p.device = super.identity, super.Generation, super.NextVolume, p.files.device
	p.unverified = super.Unverified
	var tables [tableCount]*table
	for id, file := range p.files.tables {
		size, err := file.Size()
		if err != nil {
			return err
		}
		tables[id] = &table{
			tableState: super.Tables[id], id: tableID(id), file: file, seed: super.seed(),
			reserved: uint64(size/groupBytes) * groupPages,
		}
	}
	if p.pager, err = newPager(tables, p.limits.pages); err != nil {
		return err
	}
	if p.buffers, err = newBufferArena(p.limits.chunks); err != nil {
		return err
	}
	if p.scratch, p.compareBuffers, err = newScratch(); err != nil {
		return err
	}
	if p.zeros, err = offheap.Make[byte](extentBytes); err != nil {
		return err
	}
	p.journal = newJournal(p.files.journal, &p.identity)
	p.journal.tail, p.journal.synced = super.Replay.Position, super.Replay.Position
	p.space = newSpace(p.pager, super.Regions)
	p.allocator = newAllocator(p.space, p.device, super.Capacity, maxData)
	p.allocator.refilled = p.warnIfFillingLocked
	p.blocks = &blockTable{pager: p.pager, space: p.space, damaged: super.Damaged}
	p.nodes = &nodeTable{nodeState: super.Nodes, pager: p.pager}
	p.maps = &mapStore{pager: p.pager, nodes: p.nodes, blocks: p.blocks}
	for _, state := range super.Volumes {
		p.volumes[state.ID] = &Volume{pool: p, state: state}
	}
	return nil
}

// Fingerprint returns the fingerprint that this pool gives a block.
func (p *Pool) Fingerprint(block []byte) Fingerprint {
	if p.hash != nil {
		return p.hash(block)
	}
	return highwayhash.Sum128(block, p.identity.Key)
}

// enter keeps the pool open until the caller calls p.users.Done.
func (p *Pool) enter() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closing {
		return errClosed
	}
	p.users.Add(1)
	return nil
}

// Close waits for running calls and for every Queue to be closed, makes all
// writes durable, and gives free space back to the host.
func (p *Pool) Close() error {
	p.mu.Lock()
	again := p.closing
	p.closing = true
	p.mu.Unlock()
	if again {
		return errClosed
	}
	p.stopMaintenance()
	p.users.Wait()

	err := p.settle()
	if err == nil {
		p.returnSpace(true)
		err = p.checkpointIf(always)
	}
	return errors.Join(err, p.release())
}

// release frees memory and files without writing anything.
func (p *Pool) release() error {
	var errs []error
	for len(p.idleQueues) > 0 {
		errs = append(errs, (<-p.idleQueues).free())
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.closing, p.failure = true, errClosed
	if p.pager != nil {
		p.pager.free()
	}
	if p.blocks != nil && p.blocks.index != nil {
		p.blocks.index.free()
	}
	if p.buffers != nil {
		p.buffers.free()
	}
	offheap.Free(p.scratch)
	offheap.Free(p.zeros)
	return errors.Join(append(errs, p.files.close())...)
}
