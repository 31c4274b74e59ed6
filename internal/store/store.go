// Package store keeps versions of volumes, deduplicated, compressed and
// encrypted, in a directory or on S3, for many hosts at once. docs/internals/store.md has
// the format and the protocols. It knows nothing of pools.
//
// Init makes a store and Open opens it. Push adds a Version, which Find and List
// return and a Reader reads. Pin keeps one for as long as a lazy volume needs
// it. Forget, Prune and Check look after the store.
//
// Requests are retried for some seconds, and then fail with ErrUnreachable.
package store

import (
	"cmp"
	"context"
	"encoding/hex"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/semaphore"

	"vhost-dedup/internal/store/engine"
	"vhost-dedup/internal/store/format"
	"vhost-dedup/internal/store/index"
)

const (
	// BlockSize is the unit of all ranges, in bytes.
	BlockSize = format.BlockSize
	// MaxSize is the size of the largest version, in bytes.
	MaxSize = 64 << 40

	// DefaultMemory is the least that gives packs their full size.
	DefaultMemory = 96 << 20
	// MinMemory is what a smaller Options.Memory is raised to.
	MinMemory = 16 << 20

	openPacks = 3  // being filled or sent, by all pushes together
	fanOut    = 16 // small requests that one job makes at once
)

// Fingerprint is the pool's own identity for a block. Zero stands for none.
type Fingerprint = [16]byte

// Stats counts a Store's requests since it was opened.
type Stats = engine.Stats

// Options are for Open.
type Options struct {
	// CacheDir keeps packs' tables and the pool's fingerprints between runs. It
	// belongs to one pool, serves any number of stores, and is safe to delete.
	// If it is empty, a temporary directory lasts until Close.
	CacheDir string
	// PoolCacheDir is the CacheDir of a pool, for a user who is not that pool. It is
	// only read, to notice that the store has lost a version which the pool pushed.
	PoolCacheDir string
	// Memory is the budget in bytes of all calls together. Reading alone takes
	// up to half of it. Zero means DefaultMemory.
	Memory int64
	// OnOutage is told the cause when requests begin to fail, and nil when they
	// succeed again. It must be quick, and must not call the Store.
	OnOutage func(cause error)
	// OnMended is told of each damaged page of the CacheDir's index that was written again. The same holds for it.
	OnMended func(fault error)
}

// Store is safe for concurrent use. Between calls it runs no goroutine of its own.
type Store struct {
	objects    *engine.Client
	keys       *format.Keys
	codec      *format.Codec
	packReader *packReader
	index      *index.Index

	cacheDir, temporary string
	receipts            localReceipts
	marked              sync.Map // the packs that reads have found damaged, by their IDs
	memory              int64
	workers, packSize   int
	leastSaving         int // the fewest bytes that are worth rewriting a pack for
	recentSlots         uint32
	pushes, arenas      *semaphore.Weighted

	epoch atomic.Uint32 // the latest seen, from which the next listing starts
	swept atomic.Uint32 // the epoch in which the cached tables were last swept
}

// Open makes one request, which proves the address, the credentials and the key.
// It makes a second if the config does not serve.
func Open(ctx context.Context, access Access, options Options) (*Store, error) {
	e, key, err := access.connect()
	if err != nil {
		return nil, err
	}
	s, err := open(ctx, e, key, options)
	if err != nil {
		e.Close()
		return nil, fmt.Errorf("store %s: %w", access, err)
	}
	return s, nil
}

func open(ctx context.Context, e engine.Engine, key []byte, options Options) (*Store, error) {
	s := &Store{
		objects:     engine.NewClient(e, options.OnOutage),
		memory:      max(cmp.Or(options.Memory, DefaultMemory), MinMemory),
		leastSaving: 64 << 10,
		recentSlots: recentSlots,
		pushes:      semaphore.NewWeighted(openPacks),
		arenas:      semaphore.NewWeighted(openPacks),
	}
	var err error
	if s.keys, err = openConfig(ctx, s.objects, key); err != nil {
		return nil, err
	}
	if options.CacheDir == "" {
		if s.temporary, err = os.MkdirTemp("", "vhost-dedup-store"); err != nil {
			return nil, err
		}
	}
	s.cacheDir = filepath.Join(cmp.Or(options.CacheDir, s.temporary), s.ID())
	_ = os.MkdirAll(s.cacheDir, 0o700) // reads must work on a full disk too
	s.receipts = localReceipts(filepath.Join(cmp.Or(options.PoolCacheDir, options.CacheDir, s.temporary), s.ID(), "latest"))
	s.packSize = int(min(s.memory/2/openPacks, format.MaxPack))
	s.workers = min(runtime.GOMAXPROCS(0), int(s.memory/(8<<20)), 16)
	s.codec = format.NewCodec(s.workers)
	s.index = index.Open(filepath.Join(s.cacheDir, "index"), s.memory/8, options.OnMended)
	s.packReader = s.newPackReader(tableCache(filepath.Join(s.cacheDir, "tables")), s.memory/8)
	return s, nil
}

// ID tells this store from every other, at whatever address it is reached.
func (s *Store) ID() string { return hex.EncodeToString(s.keys.StoreID[:]) }

// Stats returns the counters.
func (s *Store) Stats() Stats { return s.objects.Stats() }

// Close must follow the return of all other calls, those of Readers too.
func (s *Store) Close() {
	s.index.Close()
	s.objects.Close()
	if s.temporary != "" {
		os.RemoveAll(s.temporary)
	}
}

// KeepsDeleted reports whether the store has been seen to hide what is deleted
// rather than free it, as a bucket with versioning does. What a prune then counts
// as freed is free only when the server expires it.
func (s *Store) KeepsDeleted() bool { return s.objects.KeepsDeleted() }
