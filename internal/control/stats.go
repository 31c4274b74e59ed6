package control

import (
	"time"

	"vhost-dedup/internal/base/histogram"
)

// Stats is the state of a pool. Counters run from the daemon's start.
type Stats struct {
	Running       bool      `json:"running"` // false if a command read the pool by itself
	Version       string    `json:"version"`
	Started       time.Time `json:"started,omitzero"`
	UptimeSeconds float64   `json:"uptime_seconds"`
	Goroutines    int64     `json:"goroutines"`
	ResidentBytes int64     `json:"resident_bytes"` // without the guest RAM that the daemon maps

	LogicalBlocks  int64  `json:"logical_blocks"`
	PhysicalBlocks int64  `json:"physical_blocks"` // distinct ones
	StoredBytes    int64  `json:"stored_bytes"`    // the space that those take
	FreeBlocks     int64  `json:"free_blocks"`
	DamagedBlocks  int64  `json:"damaged_blocks"`
	ChecksumErrors int64  `json:"checksum_errors"`
	BlocksRepaired int64  `json:"blocks_repaired"`
	ReadOnlyCause  string `json:"read_only_cause"`
	IOEngine       string `json:"io_engine"`
	DirectIO       bool   `json:"direct_io"`
	DataPath       string `json:"data_path"`
	LastScrub      Scrub  `json:"last_scrub,omitzero"`

	HostCacheBytes     int64 `json:"host_cache_bytes"` // its capacity
	HostCacheUsedBytes int64 `json:"host_cache_used_bytes"`
	DiskSeeks          bool  `json:"disk_seeks"`       // as far as the daemon has learned
	BlocksCompacted    int64 `json:"blocks_compacted"` // moved by the compactor
	BytesCompacted     int64 `json:"bytes_compacted"`  // written by it

	IndexEntries       int64 `json:"index_entries"`
	IndexBytes         int64 `json:"index_bytes"`
	IndexForgotten     int64 `json:"index_forgotten"`
	IndexReady         bool  `json:"index_ready"`
	MetadataCacheBytes int64 `json:"metadata_cache_bytes"`

	Counters
	StoreStats

	CacheMode       string `json:"cache_mode"`
	Guests          int64  `json:"guests"`
	Agents          int64  `json:"agents"`
	TrackedPages    int64  `json:"tracked_pages"`
	LendablePages   int64  `json:"lendable_pages"`
	TableBytes      int64  `json:"table_bytes"`
	BorrowsRejected int64  `json:"borrows_rejected"`
	Hints           int64  `json:"hints"`

	Volumes []VolumeStats `json:"volumes"`
}

// StoreStats are the totals of all stores.
type StoreStats struct {
	StoreRequests      int64 `json:"store_requests"`
	StoreBytesSent     int64 `json:"store_bytes_sent"`
	StoreBytesReceived int64 `json:"store_bytes_received"`
	StoreOutages       int64 `json:"store_outages"`
	StoresUnreachable  int64 `json:"stores_unreachable"`
	StoreReadsWaiting  int64 `json:"store_reads_waiting"`
	StoreDamagedReads  int64 `json:"store_damaged_reads"`
	PushesFailed       int64 `json:"pushes_failed"`
}

// Scrub is the outcome of the last one that came to its end. It outlasts the daemon.
type Scrub struct {
	Ended time.Time `json:"ended"`
	// These count blocks of data and of metadata.
	Repaired int64 `json:"repaired"`
	Damaged  int64 `json:"damaged"`
}

// Counters count blocks by what became of them, and requests to the disk.
type Counters struct {
	BlocksWritten      int64 `json:"blocks_written"`
	BlocksDeduplicated int64 `json:"blocks_deduplicated"`
	BlocksZero         int64 `json:"blocks_zero"`
	BlocksRead         int64 `json:"blocks_read"`
	BlocksReadDisk     int64 `json:"blocks_read_disk"`
	BlocksReadBorrowed int64 `json:"blocks_read_borrowed"`
	BlocksReadShared   int64 `json:"blocks_read_shared"`
	BlocksReadCached   int64 `json:"blocks_read_cached"`
	BlocksReadRemote   int64 `json:"blocks_read_remote"`
	BlocksReadAhead    int64 `json:"blocks_read_ahead"`
	DiskReads          int64 `json:"disk_reads"`
	DiskWrites         int64 `json:"disk_writes"`
}

// VolumeStats is one volume's part of Stats.
type VolumeStats struct {
	Volume
	Counters
	Reads           Requests `json:"reads"`
	Writes          Requests `json:"writes"`
	Flushes         Requests `json:"flushes"`
	Discards        Requests `json:"discards"`
	Errors          int64    `json:"errors"`
	BorrowsRejected int64    `json:"borrows_rejected"`
	Hints           int64    `json:"hints"`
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
