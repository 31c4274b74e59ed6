package control

import (
	"time"

	"vhost-dedup/internal/base/histogram"
)

// Stats is the state of a pool. Counters run from the daemon's start. For the tags,
// see Metric.
type Stats struct {
	Running       bool      `json:"running"` // false if a command read the pool by itself
	Version       string    `json:"version"`
	Started       time.Time `json:"started,omitzero"`
	UptimeSeconds float64   `json:"uptime_seconds"`
	Goroutines    int64     `json:"goroutines"`
	ResidentBytes int64     `json:"resident_bytes" metric:"resident_memory_bytes" help:"Memory that the daemon uses, without guest RAM."`
	MemoryBytes   int64     `json:"memory_bytes" metric:"memory_budget_bytes" help:"Budget that --memory gives, or that auto has chosen."`

	LogicalBlocks  int64  `json:"logical_blocks" metric:"pool_logical_bytes,blocks" help:"Data that the volumes hold, before deduplication."`
	LazyBlocks     int64  `json:"lazy_blocks" metric:"pool_lazy_bytes,blocks" help:"Data fetched for lazy volumes, which is not yet counted as logical."`
	PhysicalBlocks int64  `json:"physical_blocks" metric:"pool_physical_bytes,blocks" help:"Distinct data: after deduplication, before compression."`
	StoredBytes    int64  `json:"stored_bytes" metric:"pool_stored_bytes" help:"Space that the data takes, after compression."`
	FreeBlocks     int64  `json:"free_blocks" metric:"pool_free_bytes,blocks" help:"Data that the pool can still take."`
	DamagedBlocks  int64  `json:"damaged_blocks" metric:"pool_damaged_bytes,blocks" help:"Stored data that is known to fail its checksum."`
	ChecksumErrors int64  `json:"checksum_errors" metric:"pool_checksum_errors_total" help:"Blocks read from disk that failed their checksum."`
	BlocksRepaired int64  `json:"blocks_repaired" metric:"pool_repaired_blocks_total" help:"Damaged blocks that were rewritten from a good copy."`
	ReadOnlyCause  string `json:"read_only_cause" metric:"pool_read_only" help:"1 if a failure has stopped all writing."`
	WaitWhenFull   bool   `json:"wait_when_full"`
	IOEngine       string `json:"io_engine"`
	DirectIO       bool   `json:"direct_io"`
	DataPath       string `json:"data_path"`
	LastScrub      Scrub  `json:"last_scrub,omitzero"`

	HostCacheBytes     int64 `json:"host_cache_bytes" metric:"host_cache_bytes" help:"Capacity of the host cache."`
	HostCacheUsedBytes int64 `json:"host_cache_used_bytes" metric:"host_cache_used_bytes" help:"Part of the host cache that holds data."`
	DiskSeeks          bool  `json:"disk_seeks" metric:"pool_disk_seeks" help:"1 if the data device has been found to seek."`
	BlocksCompacted    int64 `json:"blocks_compacted" metric:"pool_compacted_blocks_total" help:"Blocks that the compactor moved."`
	BytesCompacted     int64 `json:"bytes_compacted" metric:"pool_compacted_bytes_total" help:"Bytes that the compactor wrote."`

	IndexEntries       int64 `json:"index_entries" metric:"index_entries" help:"Blocks that new writes can be matched with."`
	IndexBytes         int64 `json:"index_bytes" metric:"index_memory_bytes" help:"Memory that the index takes."`
	IndexForgotten     int64 `json:"index_forgotten" metric:"index_forgotten_entries_total" help:"Entries dropped to stay within the memory budget."`
	IndexReady         bool  `json:"index_ready" metric:"index_ready" help:"1 once the index has been rebuilt after a start."`
	MetadataCacheBytes int64 `json:"metadata_cache_bytes" metric:"pool_metadata_cache_bytes" help:"Memory that holds metadata pages."`

	Counters
	StoreStats

	CacheMode       string `json:"cache_mode"`
	Guests          int64  `json:"guests" metric:"cache_guests" help:"VMs whose RAM the daemon can reach."`
	Agents          int64  `json:"agents" metric:"cache_agents" help:"Connected guest agents."`
	TrackedPages    int64  `json:"tracked_pages" metric:"cache_tracked_pages" help:"Guest pages that the borrow table knows."`
	LendablePages   int64  `json:"lendable_pages" metric:"cache_lendable_pages" help:"Guest pages that can answer a read."`
	TableBytes      int64  `json:"table_bytes" metric:"cache_memory_bytes" help:"Memory that the borrow table takes."`
	BorrowsRejected int64  `json:"borrows_rejected"`
	Hints           int64  `json:"hints"`

	VolumeCount     int64         `json:"volume_count" metric:"pool_volumes" help:"Volumes and snapshots."`
	VolumesUnserved int64         `json:"volumes_unserved" metric:"pool_unserved_volumes" help:"Those for which the daemon has no socket."`
	Volumes         []VolumeStats `json:"volumes"`
}

// StatsOptions are the request of GetStats.
type StatsOptions struct {
	Brief bool // see MaxBrief
}

// StoreStats are the totals of all stores.
type StoreStats struct {
	StoreRequests      int64 `json:"store_requests" metric:"store_requests_total" help:"Requests to stores, failed ones too."`
	StoreBytesSent     int64 `json:"store_bytes_sent" metric:"store_sent_bytes_total" help:"Bytes sent to stores."`
	StoreBytesReceived int64 `json:"store_bytes_received" metric:"store_received_bytes_total" help:"Bytes received from stores."`
	StoreOutages       int64 `json:"store_outages" metric:"store_outages_total" help:"Times that a store ceased to answer."`
	StoresUnreachable  int64 `json:"stores_unreachable" metric:"store_unreachable" help:"Stores whose last request failed."`
	StoreReadsWaiting  int64 `json:"store_reads_waiting" metric:"store_waiting_reads" help:"Parts of requests that wait for a store."`
	StoreDamagedReads  int64 `json:"store_damaged_reads" metric:"store_damaged_reads_total" help:"Fetches that found a store damaged."`
	PushesFailed       int64 `json:"pushes_failed" metric:"store_failed_pushes_total" help:"Pushes that were asked for and made no backup."`
}

// Scrub is the outcome of the last one that came to its end. It outlasts the daemon.
type Scrub struct {
	Ended time.Time `json:"ended"`
	// These count blocks of data and of metadata.
	Repaired int64 `json:"repaired"`
	Damaged  int64 `json:"damaged"`
}

// Counters count blocks by what became of them, and requests to the disk. It is a
// conversion of dedup.Counters, so it has the same fields in the same order.
type Counters struct {
	BlocksWritten      int64 `json:"blocks_written" metric:"volume_written_blocks_total,log" help:"Blocks written."`
	BlocksDeduplicated int64 `json:"blocks_deduplicated" metric:"volume_deduplicated_blocks_total,log" help:"Blocks written that the pool already had."`
	BlocksZero         int64 `json:"blocks_zero" metric:"volume_zero_blocks_total" help:"Blocks written that were all zeros."`
	BlocksRead         int64 `json:"blocks_read" metric:"volume_read_blocks_total" help:"Blocks read."`
	BlocksReadDisk     int64 `json:"blocks_read_disk" metric:"volume_disk_read_blocks_total,log" help:"Blocks read from the data device."`
	BlocksReadBorrowed int64 `json:"blocks_read_borrowed" metric:"volume_borrowed_blocks_total,log" help:"Blocks read from a guest's memory."`
	BlocksReadShared   int64 `json:"blocks_read_shared" metric:"volume_shared_read_blocks_total,log" help:"Blocks read by joining another request's disk read."`
	BlocksReadCached   int64 `json:"blocks_read_cached" metric:"volume_cached_blocks_total,log" help:"Blocks read from the host cache."`
	BlocksReadRemote   int64 `json:"blocks_read_remote" metric:"volume_remote_blocks_total,log" help:"Blocks read after waiting for a store."`
	BlocksReadAhead    int64 `json:"blocks_read_ahead" metric:"volume_read_ahead_blocks_total,log" help:"Blocks of the data device in reads that went beyond what was asked for."`
	DiskReads          int64 `json:"disk_reads"`
	DiskWrites         int64 `json:"disk_writes"`
	MetadataMended     int64 `json:"metadata_mended,omitempty" metric:"pool_mended_metadata_total" help:"Damaged pages of metadata that were written again without loss."`
}

// VolumeStats is one volume's part of Stats. Each int64 of its own is a counter.
type VolumeStats struct {
	Volume
	Counters
	Trouble
	Reads           Requests `json:"reads"`
	Writes          Requests `json:"writes"`
	Flushes         Requests `json:"flushes"`
	Discards        Requests `json:"discards"`
	Errors          int64    `json:"errors" metric:"volume_errors_total,log" help:"Requests that failed."`
	BorrowsRejected int64    `json:"borrows_rejected" metric:"volume_rejected_borrows_total,log" help:"Guest pages that no longer held the block."`
	Hints           int64    `json:"hints" metric:"volume_hints_total,log" help:"Hints from the VM's agent."`
}

// Requests sums up a guest's requests of one kind.
type Requests struct {
	Count      int64   `json:"count"`
	Bytes      int64   `json:"bytes"`
	Seconds    float64 `json:"seconds"` // the sum of their latencies
	P50Seconds float64 `json:"p50_seconds"`
	P99Seconds float64 `json:"p99_seconds"`

	Latency histogram.Histogram `json:"-"` // for the daemon's own metrics
}

// MaxFiles is the longest list that Service.Files returns.
const MaxFiles = 1000

// File is a guest's file whose cached pages answered reads.
type File struct {
	Volumes    []string `json:"volumes"` // of the guest that holds it
	Device     uint32   `json:"device"`
	Inode      uint64   `json:"inode"`
	Path       string   `json:"path"` // the guest's own words, or empty: quote it before showing it
	ReadsSaved int64    `json:"reads_saved"`
}
