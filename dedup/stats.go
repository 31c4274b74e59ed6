package dedup

import "vhost-dedup/dedup/internal/catalog"

// Counters count 4 KiB blocks and disk requests since the pool was opened.
// A request for part of a block counts as a block.
type Counters struct {
	BlocksWritten      int64 // by users, whatever became of them
	BlocksDeduplicated int64 // written blocks that were stored already
	BlocksZero         int64 // written blocks that became holes
	BlocksRead         int64 // by users; those in none of the next five were holes
	BlocksReadDisk     int64
	BlocksReadBorrowed int64 // answered by the queue's Cache
	BlocksReadShared   int64 // answered by a disk read under way for another request
	BlocksReadCached   int64 // answered by the host cache
	BlocksReadRemote   int64 // answered after waiting for a remote
	BlocksReadAhead    int64 // of the device, in reads that went beyond what was asked for
	DiskReads          int64 // requests to the data device, of any size
	DiskWrites         int64
}

func (c *Counters) add(o Counters) {
	c.BlocksWritten += o.BlocksWritten
	c.BlocksDeduplicated += o.BlocksDeduplicated
	c.BlocksZero += o.BlocksZero
	c.BlocksRead += o.BlocksRead
	c.BlocksReadDisk += o.BlocksReadDisk
	c.BlocksReadBorrowed += o.BlocksReadBorrowed
	c.BlocksReadShared += o.BlocksReadShared
	c.BlocksReadCached += o.BlocksReadCached
	c.BlocksReadRemote += o.BlocksReadRemote
	c.BlocksReadAhead += o.BlocksReadAhead
	c.DiskReads += o.DiskReads
	c.DiskWrites += o.DiskWrites
}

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

// Stats returns the pool's current figures.
func (p *Pool) Stats() Stats {
	m := p.meta
	open := p.enter() == nil
	if open {
		defer p.users.Done()
		_ = m.Host.Measure() // the last figure stands
	}
	mode := m.Files.Device.Mode()
	m.Mu.Lock()
	defer m.Mu.Unlock()
	s := Stats{
		PhysicalBlocks: m.Blocks.Count(), DamagedBlocks: m.Blocks.Damaged(), IndexForgotten: m.Blocks.Index.Forgotten(),
		MetadataCacheBytes: int64(m.Pager.Loaded()) * BlockSize, ChecksumErrors: p.checksumErrors.Load(), BlocksRepaired: p.repaired.Load(),
		IOEngine: mode.Engine, DirectIO: mode.Direct, Counters: p.retired, StoredBytes: m.Space.Used() * BlockSize,
		DiskSeeks: p.diskKind() == diskSeeks, BlocksCompacted: p.compactor.blocks.Load(), BytesCompacted: p.compactor.bytes.Load(),
	}
	s.LastScrub, s.DataPath = summarize(m.Scrub), p.dataPath
	if open {
		s.FreeBlocks = p.quota.free()
	}
	if p.host != nil {
		capacity, used := p.host.Size()
		s.HostCacheBytes, s.HostCacheUsedBytes = int64(capacity)*BlockSize, int64(used)*BlockSize
	}
	s.IndexEntries, s.IndexBytes = m.Blocks.Index.Size()
	select {
	case <-p.indexReady:
		s.IndexReady = true
	default:
	}
	if failure := m.FailureLocked(); failure != nil {
		s.ReadOnlyCause = failure.Error()
	}
	for _, v := range p.volumes {
		if v.state.Flags&catalog.Kept == 0 {
			s.LogicalBlocks += v.state.Root.Mapped
		}
		s.add(v.activityLocked())
	}
	f := &p.fetcher
	s.BlocksFetched, s.RemoteOutages, s.RemoteWaiting, s.RemoteFailures = f.blocks.Load(), f.outages.Load(), f.waiting.Load(), f.failures.Load()
	return s
}

// activityLocked is what the volume adds to the pool's counters. No user writes to a backing.
func (v *Volume) activityLocked() Counters {
	c := v.Counters()
	if v.feed != nil {
		return Counters{DiskReads: c.DiskReads, DiskWrites: c.DiskWrites}
	}
	return c
}
