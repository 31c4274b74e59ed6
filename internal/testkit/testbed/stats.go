package testbed

// Stats is the output of `stats --json`. The names are spelled out here, not
// shared with the daemon, so that tests notice when that interface changes.
type Stats struct {
	LogicalBlocks     int64 `json:"logical_blocks"`
	PhysicalBlocks    int64 `json:"physical_blocks"`
	IndexBytes        int64 `json:"index_bytes"`
	Guests            int64 `json:"guests"`
	Agents            int64 `json:"agents"`
	TrackedPages      int64 `json:"tracked_pages"`
	LendablePages     int64 `json:"lendable_pages"`
	TableBytes        int64 `json:"table_bytes"`
	StoreReadsWaiting int64 `json:"store_reads_waiting"`
	Counters
}

// Counters are the figures that only grow while one daemon runs.
type Counters struct {
	BlocksWritten      int64 `json:"blocks_written"`
	BlocksDeduplicated int64 `json:"blocks_deduplicated"`
	BlocksRead         int64 `json:"blocks_read"`
	BlocksReadDisk     int64 `json:"blocks_read_disk"`
	BlocksReadBorrowed int64 `json:"blocks_read_borrowed"`
	BlocksReadShared   int64 `json:"blocks_read_shared"`
	BlocksReadCached   int64 `json:"blocks_read_cached"`
	BlocksReadRemote   int64 `json:"blocks_read_remote"`
	BorrowsRejected    int64 `json:"borrows_rejected"`
	DiskReads          int64 `json:"disk_reads"`
	Hints              int64 `json:"hints"`
}

// Since returns what was counted between earlier and s.
func (s Stats) Since(earlier Stats) Counters {
	return Counters{
		BlocksWritten:      s.BlocksWritten - earlier.BlocksWritten,
		BlocksDeduplicated: s.BlocksDeduplicated - earlier.BlocksDeduplicated,
		BlocksRead:         s.BlocksRead - earlier.BlocksRead,
		BlocksReadDisk:     s.BlocksReadDisk - earlier.BlocksReadDisk,
		BlocksReadBorrowed: s.BlocksReadBorrowed - earlier.BlocksReadBorrowed,
		BlocksReadShared:   s.BlocksReadShared - earlier.BlocksReadShared,
		BlocksReadCached:   s.BlocksReadCached - earlier.BlocksReadCached,
		BlocksReadRemote:   s.BlocksReadRemote - earlier.BlocksReadRemote,
		BorrowsRejected:    s.BorrowsRejected - earlier.BorrowsRejected,
		DiskReads:          s.DiskReads - earlier.DiskReads,
		Hints:              s.Hints - earlier.Hints,
	}
}
