// Package blockstore owns a pool's stored bytes. Every read and write of a block's
// content goes through it, as does all hashing, compressing and decoding.
//
// Invariant: content leaves this package verified against its fingerprint. The one
// exception is [Owner.ReadEnded], whose caller verifies many blocks at once.
//
// An event loop uses a [Client]. Long jobs use [Store.Sweep] to read and a [Packer]
// to write, and a move of the data a [Destination].
package blockstore

import (
	"io"
	"sync"
	"sync/atomic"

	"vhost-dedup/dedup/internal/background"
	"vhost-dedup/dedup/internal/budget"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/diskio"
	"vhost-dedup/dedup/internal/files"
	"vhost-dedup/dedup/internal/fingerprint"
	"vhost-dedup/dedup/internal/hostcache"
	"vhost-dedup/dedup/internal/ledger"
	"vhost-dedup/internal/base/offheap"
)

// Store is safe for concurrent use.
type Store struct {
	// Hash replaces the fingerprint function in tests of collisions.
	Hash func([]byte) core.Fingerprint
	// Buffers are those of packers, and for any caller's content on its way to one.
	Buffers PackBuffers

	files     *files.Files
	data      io.ReaderAt // the device, with the blocks that wait in the intent log
	ledger    *ledger.Ledger
	scheduler *background.Scheduler
	log       core.Log
	key       fingerprint.Key
	path      atomic.Pointer[string]

	scratchMemory []byte
	scratch       chan []byte

	// These are set by Start.
	budget   *budget.Budget
	compress bool
	cache    *hostcache.Cache // nil if there is none

	seeks   seekSensor
	windows windowReader
	readers readerCount
	damage  damageWatch
	// packing is shared by the packers while they have places. They take several,
	// so a pause of all writes that began amid that would wait for them for ever.
	packing sync.RWMutex
}

// New returns a store that can read and verify, which is all that recovery needs.
func New(f *files.Files, l *ledger.Ledger, scheduler *background.Scheduler, log core.Log) (*Store, error) {
	s := &Store{files: f, data: l.Intents.Over(f.Device), ledger: l, scheduler: scheduler, log: log, key: fingerprint.Key(f.Super.Key)}
	s.windows.store = s
	s.path.Store(new(f.DataPath()))
	return s, s.makeScratch()
}

// Options are for Start.
type Options struct {
	Budget    *budget.Budget
	HostCache int64 // the most bytes; zero for none, and for no read-ahead
	Compress  bool
}

// Start puts the store into service.
func (s *Store) Start(o Options) error {
	s.budget, s.compress = o.Budget, o.Compress
	s.damage.start(s)
	return s.startCache(o.HostCache)
}

// Free follows the last use.
func (s *Store) Free() {
	s.scheduler.Wait(&s.windows.running)
	offheap.Free(s.windows.buffer)
	offheap.Free(s.scratchMemory)
	s.Buffers.Keep(-IdlePackBuffers)
	if s.cache != nil {
		s.cache.Free()
	}
}

// Stats describe the store at one moment.
type Stats struct {
	diskio.Mode
	Path                       string
	Seeks                      bool
	CacheBytes, CacheUsedBytes int64
	ChecksumErrors, Repaired   int64
}

// Stats returns the current figures.
func (s *Store) Stats() Stats {
	stats := Stats{
		Mode: s.files.Device.Mode(), Path: *s.path.Load(), Seeks: s.Kind() == DiskSeeks,
		ChecksumErrors: s.damage.found.Load(), Repaired: s.damage.repaired.Load(),
	}
	if s.cache != nil {
		capacity, used := s.cache.Size()
		stats.CacheBytes, stats.CacheUsedBytes = int64(capacity)*core.BlockSize, int64(used)*core.BlockSize
	}
	return stats
}
