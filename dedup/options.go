package dedup

import (
	"fmt"
	"path/filepath"
	"runtime"
	"time"

	"go.uber.org/zap"

	"vhost-dedup/dedup/internal/background"
	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/blockstore"
	"vhost-dedup/dedup/internal/budget"
	"vhost-dedup/dedup/internal/files"
	"vhost-dedup/dedup/internal/fill"
	"vhost-dedup/dedup/internal/ioqueue"
	"vhost-dedup/dedup/internal/journal"
	"vhost-dedup/dedup/internal/ledger"
	"vhost-dedup/dedup/internal/pager"
	"vhost-dedup/internal/base/cores"
)

// Bounds of Options.Memory.
const (
	DefaultMemory = 512 << 20
	MinMemory     = 16 << 20
	maxMemory     = 4 << 40
)

// AutoHostCache is the Options.HostCache that takes all there is.
const AutoHostCache = -1

// Options configure Open. The zero value opens an existing pool.
type Options struct {
	// Create makes the pool if the directory holds none.
	Create bool
	// Data is the file or block device for the data of a new pool, or where an
	// existing pool's has moved to. The default is a file in the directory.
	// A file that is absent or empty grows; any other keeps its size.
	Data string
	// Force lets a new pool overwrite a device that holds something.
	Force bool
	// Adopt accepts data that fails with ErrDataMismatch. Open then reads every
	// block, and marks as damaged those that the data no longer holds.
	Adopt bool
	// Memory is the budget in bytes for metadata, index, I/O buffers and the host cache.
	// Zero means DefaultMemory.
	Memory int64
	// HostCache is the most bytes to keep of the data that was read. Up to that, the
	// cache has a quarter of Memory, and what the index and the metadata leave. On a
	// disk that seeks, it also lets the pool read ahead. Zero means neither.
	HostCache int64
	// Compress has the compactor and Volume.WriteCompact compress. Blocks that are
	// compressed can be read without it.
	Compress bool
	// MaxData limits the bytes of distinct data while the pool is open, together
	// with any maps beyond what such data usually needs.
	// Zero means no limit.
	MaxData int64
	// VerifyDuplicates compares bytes before a block is shared, at the cost of
	// one disk read for each duplicate.
	VerifyDuplicates bool
	// Remotes supplies the content of lazy volumes. Without it, a read of what they
	// have not fetched fails.
	Remotes Remotes
	// Log receives warnings. Nil discards them.
	Log *zap.Logger
	// Advice, if set, returns the remedy to log beside an error, or "".
	Advice func(error) string
}

// resolve checks the options and fills in defaults.
func (o *Options) resolve(dir string) error {
	if o.Memory == 0 {
		o.Memory = DefaultMemory
	}
	if o.Memory < MinMemory || o.Memory > maxMemory {
		return fmt.Errorf("%w memory budget of %d bytes: give between 16M and 4T", ErrInvalid, o.Memory)
	}
	if o.MaxData < 0 {
		return fmt.Errorf("%w data limit of %d bytes: give a positive size", ErrInvalid, o.MaxData)
	}
	if o.HostCache != AutoHostCache && (o.HostCache < 0 || o.HostCache > o.Memory) {
		return fmt.Errorf("%w host cache of %d bytes: it must fit within the memory budget of %d", ErrInvalid, o.HostCache, o.Memory)
	}
	if o.Data == "" {
		return nil
	}
	data, err := filepath.Abs(o.Data)
	if err != nil {
		return err
	}
	if dir, err = filepath.Abs(dir); err != nil {
		return err
	}
	// A pool with its data inside stays movable.
	if o.Data = data; filepath.Dir(data) == dir {
		o.Data = filepath.Base(data)
	}
	if files.IsMetadata(o.Data) {
		return fmt.Errorf("%w data path %s: the pool keeps metadata there; choose another name", ErrInvalid, data)
	}
	return nil
}

// limits are the sizes that shape a pool's behaviour. Tests shrink them.
type limits struct {
	ledger.Limits
	queues      ioqueue.Limits
	cacheShare  int64 // bytes that neither the index nor the metadata may take
	journalSize int64 // of a new pool
	fetches     int   // pieces of remotes under way
	executor    background.Executor
}

// limitsFor divides Options.Memory. A quarter is set aside for the host cache, as far as
// Options.HostCache allows one. The index gets a seventh, and may borrow from the metadata.
// The metadata gets the rest, since each page that it lacks costs a seek.
func limitsFor(memory, hostCache int64) limits {
	buffers, index, cache := min(memory/8, 64<<20), memory/7, budget.CacheShare(memory/4)
	if hostCache != AutoHostCache {
		cache = min(cache, budget.CacheShare(hostCache))
	}
	pages, intents := memory-buffers-index-cache, buffers/4
	buffers -= intents
	return limits{
		Limits: ledger.Limits{
			Pages: int(pages / pager.PageMemory), IndexBytes: index, EagerIndexPages: 1 << 30 / BlockSize / blocks.PerPage,
			CopyFrom: 4 << 30 / BlockSize / blocks.PerPage, Preload: true, CheckpointWork: 1 << 20, SyncBlocks: 64 << 20 / BlockSize, QuickSync: time.Millisecond, SlowSync: 4 * time.Millisecond,
			RecentVolumeBytes: ledger.RecentVolumeBytes, IntentBytes: intents, SlowWrite: 5 * time.Millisecond,
		},
		queues: ioqueue.Limits{
			Chunks: int(buffers / ioqueue.ChunkMemory), TaskBlocks: 16 * blockstore.HashLanes, SpareCore: cores.Spare,
			Workers: runtime.GOMAXPROCS(0) / 2, // the rest are the event loops'
		},
		cacheShare:  cache,
		journalSize: journal.DefaultSize,
		fetches:     int(min(max(memory/(4*fill.FetchMemory), 3), 16)),
		executor:    background.Goroutines{},
	}
}
