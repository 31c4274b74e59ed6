package dedup

import (
	"time"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/ledger"
)

// Stats describe a pool at one moment.
type Stats struct {
	LogicalBlocks  int64 // mapped by all volumes
	PhysicalBlocks int64 // distinct ones that are stored
	StoredBytes    int64 // that those take of the device, compressed or not
	FreeBlocks     int64 // that can still be stored, short of the reserve for freeing a full pool
	DamagedBlocks  int64 // known to fail their checksum

	IndexEntries   int64
	IndexBytes     int64
	IndexForgotten int64 // entries dropped to stay within the memory budget
	IndexReady     bool  // see WaitIndex

	MetadataCacheBytes int64
	ChecksumErrors     int64
	BlocksRepaired     int64

	HostCacheBytes, HostCacheUsedBytes int64
	DiskSeeks                          bool  // as far as the pool has learned
	BlocksCompacted                    int64 // moved by the compactor
	BytesCompacted                     int64 // written by it

	BlocksFetched  int64 // from remotes, on demand or by a fill
	RemoteOutages  int64 // calls to remotes that failed and are tried again
	RemoteWaiting  int64 // parts of requests that wait for a remote now
	RemoteFailures int64 // calls that found a remote damaged

	LastScrub ScrubSummary

	ReadOnlyCause string // empty while the pool takes writes
	DataPath      string
	IOEngine      string // "io_uring" or "threads"
	DirectIO      bool

	Counters
}

// ScrubSummary is what a pool remembers of its last whole scrub. It is the zero
// value before the first.
type ScrubSummary struct {
	Ended time.Time
	// Repaired and Damaged count blocks of data and pages of metadata.
	Repaired, Damaged int64
}

// Stats returns the pool's current figures.
func (p *Pool) Stats() Stats {
	open := p.scheduler.Enter() == nil
	if open {
		defer p.scheduler.Leave()
		_ = p.ledger.Host.Measure() // the last figure stands
	}
	store, fills := p.store.Stats(), p.filler.Stats()
	s := Stats{
		ChecksumErrors: store.ChecksumErrors, BlocksRepaired: store.Repaired, HostCacheBytes: store.CacheBytes, HostCacheUsedBytes: store.CacheUsedBytes,
		DiskSeeks: store.Seeks, DataPath: store.Path, IOEngine: store.Engine, DirectIO: store.Direct,
		BlocksFetched: fills.Blocks, RemoteOutages: fills.Outages, RemoteWaiting: fills.Waiting, RemoteFailures: fills.Failures,
	}
	s.BlocksCompacted, s.BytesCompacted = p.compactor.Totals()
	select {
	case <-p.hints.Indexed():
		s.IndexReady = true
	default:
	}
	p.ledger.Exclusive(func(tx *ledger.Tx) {
		s.PhysicalBlocks, s.DamagedBlocks, s.StoredBytes = tx.Blocks.Count(), tx.Blocks.Damaged(), tx.Space.Used()*BlockSize
		s.IndexEntries, s.IndexBytes = tx.Blocks.Index.Size()
		s.IndexForgotten, s.MetadataCacheBytes = tx.Blocks.Index.Forgotten(), int64(tx.Pager.Loaded())*BlockSize
		if open {
			s.FreeBlocks = p.quota.Free(tx)
		}
		if last := tx.Scrub; last.Ended != 0 {
			s.LastScrub = ScrubSummary{time.Unix(last.Ended, 0).UTC(), last.Repaired, last.Damaged}
		}
		if failure := tx.Failure(); failure != nil {
			s.ReadOnlyCause = failure.Error()
		}
		s.LogicalBlocks = tx.Catalog.Mapped()
	})
	s.Counters = p.volumes.Activity()
	core.AddCounters(&s.Counters, p.ledger.Meter.Total())
	return s
}

// NoteMended logs and counts damage that has lost nothing, in a file which the caller keeps in the pool's directory.
func (p *Pool) NoteMended(fault error) { p.ledger.NoteMended(fault) }
