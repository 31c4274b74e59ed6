package dedup

// Counters count 4 KiB blocks and disk requests since the pool was opened.
// A request for part of a block counts as a block.
type Counters struct {
	BlocksWritten      int64 // by users, whatever became of them
	BlocksDeduplicated int64 // written blocks that were stored already
	BlocksZero         int64 // written blocks that became holes
	BlocksRead         int64 // by users; those in none of the next three were holes
	BlocksReadDisk     int64
	BlocksReadBorrowed int64 // answered by the queue's Cache
	BlocksReadShared   int64 // answered by a disk read under way for another request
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
	c.DiskReads += o.DiskReads
	c.DiskWrites += o.DiskWrites
}

// Stats describe a pool at one moment.
type Stats struct {
	LogicalBlocks  int64 // mapped by all volumes
	PhysicalBlocks int64 // stored
	FreeBlocks     int64 // that the data device or its filesystem can still take
	DamagedBlocks  int64 // known to fail their checksum

	IndexEntries   int64
	IndexBytes     int64
	IndexForgotten int64 // entries dropped to stay within the memory budget
	IndexReady     bool  // see WaitIndex

	MetadataCacheBytes int64
	ChecksumErrors     int64
	BlocksRepaired     int64

	ReadOnlyCause string // empty while the pool takes writes
	IOEngine      string // "io_uring" or "threads"
	DirectIO      bool

	Counters
}

// Stats returns the pool's current figures.
func (p *Pool) Stats() Stats {
	p.mu.Lock()
	defer p.mu.Unlock()
	mode := p.device.Mode()
	s := Stats{
		PhysicalBlocks: p.space.used, DamagedBlocks: p.blocks.damaged, IndexForgotten: p.blocks.index.forgotten,
		MetadataCacheBytes: int64(p.pager.loaded) * BlockSize, ChecksumErrors: p.checksumErrors, BlocksRepaired: p.repaired,
		IOEngine: mode.Engine, DirectIO: mode.Direct, Counters: p.retired,
	}
	if !p.closing {
		s.FreeBlocks = p.allocator.freeBlocks()
	}
	s.IndexEntries, s.IndexBytes = p.blocks.index.size()
	select {
	case <-p.indexReady:
		s.IndexReady = true
	default:
	}
	if p.failure != nil {
		s.ReadOnlyCause = p.failure.Error()
	}
	for _, v := range p.volumes {
		s.LogicalBlocks += v.state.Root.Mapped
		s.add(v.Counters())
	}
	return s
}
