// Package metrics publishes the daemon's counters, as log lines and to
// Prometheus. Both work from snapshots, so they add nothing to a request's path.
package metrics

import (
	"time"

	"vhost-dedup/internal/control"
)

// latencyBuckets reach from a borrowed read to a long queue on a hard disk.
var latencyBuckets = []time.Duration{
	10 * time.Microsecond, 25 * time.Microsecond, 50 * time.Microsecond,
	100 * time.Microsecond, 250 * time.Microsecond, 500 * time.Microsecond,
	time.Millisecond, 2500 * time.Microsecond, 5 * time.Millisecond,
	10 * time.Millisecond, 25 * time.Millisecond, 50 * time.Millisecond,
	100 * time.Millisecond, 250 * time.Millisecond, time.Second, 5 * time.Second,
}

func collectPool(e emitter, s *control.Stats) {
	e.with("version", s.Version).with("io_engine", s.IOEngine).with("cache_mode", s.CacheMode).
		gauge("build_info", "Always 1; the labels describe the daemon.", 1)
	e.gauge("resident_memory_bytes", "Memory that the daemon uses, without guest RAM.", s.ResidentBytes)

	e.gauge("pool_logical_bytes", "Data that the volumes hold, before deduplication.", inBytes(s.LogicalBlocks))
	e.gauge("pool_physical_bytes", "Distinct data: after deduplication, before compression.", inBytes(s.PhysicalBlocks))
	e.gauge("pool_stored_bytes", "Space that the data takes, after compression.", s.StoredBytes)
	e.with("by", "deduplication").gauge("pool_saved_bytes", "Space that is saved.", s.Space().SavedByDeduplication())
	e.with("by", "compression").gauge("pool_saved_bytes", "Space that is saved.", s.Space().SavedByCompression())
	e.gauge("pool_free_bytes", "Data that the pool can still take.", inBytes(s.FreeBlocks))
	e.gauge("pool_damaged_bytes", "Stored data that is known to fail its checksum.", inBytes(s.DamagedBlocks))
	e.gauge("pool_read_only", "1 if a failure has stopped all writing.", oneIf(s.ReadOnlyCause != ""))
	e.gauge("pool_scrub_timestamp_seconds", "When the last whole scrub ended, or 0 if there was none.", max(s.LastScrub.Ended.Unix(), 0))
	e.gauge("pool_scrub_repaired_blocks", "Blocks of data and metadata that it repaired.", s.LastScrub.Repaired)
	e.gauge("pool_scrub_damaged_blocks", "Blocks of data and metadata that it left damaged.", s.LastScrub.Damaged)
	e.gauge("pool_metadata_cache_bytes", "Memory that holds metadata pages.", s.MetadataCacheBytes)
	e.counter("pool_checksum_errors_total", "Blocks read from disk that failed their checksum.", s.ChecksumErrors)
	e.counter("pool_repaired_blocks_total", "Damaged blocks that were rewritten from a good copy.", s.BlocksRepaired)
	e.with("op", "read").counter("pool_disk_requests_total", "Requests to the data device.", s.DiskReads)
	e.with("op", "write").counter("pool_disk_requests_total", "Requests to the data device.", s.DiskWrites)
	e.gauge("pool_disk_seeks", "1 if the data device has been found to seek.", oneIf(s.DiskSeeks))
	e.counter("pool_compacted_blocks_total", "Blocks that the compactor moved.", s.BlocksCompacted)
	e.counter("pool_compacted_bytes_total", "Bytes that the compactor wrote.", s.BytesCompacted)

	e.counter("store_requests_total", "Requests to stores, failed ones too.", s.StoreRequests)
	e.counter("store_sent_bytes_total", "Bytes sent to stores.", s.StoreBytesSent)
	e.counter("store_received_bytes_total", "Bytes received from stores.", s.StoreBytesReceived)
	e.counter("store_outages_total", "Times that a store ceased to answer.", s.StoreOutages)
	e.counter("store_damaged_reads_total", "Fetches that found a store damaged.", s.StoreDamagedReads)
	e.counter("store_failed_pushes_total", "Pushes that were asked for and made no backup.", s.PushesFailed)
	e.gauge("store_unreachable", "Stores whose last request failed.", s.StoresUnreachable)
	e.gauge("store_waiting_reads", "Parts of requests that wait for a store.", s.StoreReadsWaiting)

	e.gauge("host_cache_bytes", "Capacity of the host cache.", s.HostCacheBytes)
	e.gauge("host_cache_used_bytes", "Part of the host cache that holds data.", s.HostCacheUsedBytes)

	e.gauge("index_entries", "Blocks that new writes can be matched with.", s.IndexEntries)
	e.gauge("index_memory_bytes", "Memory that the index takes.", s.IndexBytes)
	e.gauge("index_ready", "1 once the index has been rebuilt after a start.", oneIf(s.IndexReady))
	e.counter("index_forgotten_entries_total", "Entries dropped to stay within the memory budget.", s.IndexForgotten)

	e.gauge("cache_guests", "VMs whose RAM the daemon can reach.", s.Guests)
	e.gauge("cache_agents", "Connected guest agents.", s.Agents)
	e.gauge("cache_tracked_pages", "Guest pages that the borrow table knows.", s.TrackedPages)
	e.gauge("cache_lendable_pages", "Guest pages that can answer a read.", s.LendablePages)
	e.gauge("cache_memory_bytes", "Memory that the borrow table takes.", s.TableBytes)
}

func collectVolumes(e emitter, s *control.Stats) {
	for i := range s.Volumes {
		collectVolume(e.with("volume", s.Volumes[i].Name), &s.Volumes[i])
	}
}

func collectVolume(e emitter, v *control.VolumeStats) {
	e.gauge("volume_size_bytes", "Size of the disk that the guest sees.", v.Size)
	e.gauge("volume_mapped_bytes", "Part of the disk that holds data.", inBytes(v.MappedBlocks))
	e.gauge("volume_iops_limit", "Most requests a second, or 0 for no limit.", v.IOPS)
	e.gauge("volume_bandwidth_limit_bytes", "Most bytes a second, or 0 for no limit.", v.Bandwidth)
	e.gauge("volume_attached", "1 if a VM is connected.", oneIf(v.Attached))
	e.gauge("volume_unserved", "1 if the daemon has no socket for it.", oneIf(v.Unserved != ""))
	e.gauge("volume_agent_connected", "1 if the VM's agent is connected.", oneIf(v.Agent))
	e.gauge("volume_needs_store", "1 if it is lazy, and not yet filled in.", oneIf(v.NeedsStore))
	e.counter("volume_errors_total", "Requests that failed.", v.Errors)
	e.counter("volume_written_blocks_total", "Blocks written.", v.BlocksWritten)
	e.counter("volume_deduplicated_blocks_total", "Blocks written that the pool already had.", v.BlocksDeduplicated)
	e.counter("volume_zero_blocks_total", "Blocks written that were all zeros.", v.BlocksZero)
	e.counter("volume_read_blocks_total", "Blocks read.", v.BlocksRead)
	e.counter("volume_disk_read_blocks_total", "Blocks read from the data device.", v.BlocksReadDisk)
	e.counter("volume_borrowed_blocks_total", "Blocks read from a guest's memory.", v.BlocksReadBorrowed)
	e.counter("volume_cached_blocks_total", "Blocks read from the host cache.", v.BlocksReadCached)
	e.counter("volume_remote_blocks_total", "Blocks read after waiting for a store.", v.BlocksReadRemote)
	e.counter("volume_read_ahead_blocks_total", "Blocks of the data device in reads that went beyond what was asked for.", v.BlocksReadAhead)
	e.counter("volume_shared_read_blocks_total", "Blocks read by joining another request's disk read.", v.BlocksReadShared)
	e.counter("volume_rejected_borrows_total", "Guest pages that no longer held the block.", v.BorrowsRejected)
	e.counter("volume_hints_total", "Hints from the VM's agent.", v.Hints)
	for op, requests := range map[string]*control.Requests{"read": &v.Reads, "write": &v.Writes, "flush": &v.Flushes, "discard": &v.Discards} {
		e := e.with("op", op)
		e.histogram("volume_request_duration_seconds", "Time from taking a request to completing it.", requests)
		if op != "flush" {
			e.counter("volume_request_bytes_total", "Bytes that requests covered.", requests.Bytes)
		}
	}
}

func inBytes(blocks int64) int64 { return blocks * control.BlockSize }

func oneIf(condition bool) int64 {
	if condition {
		return 1
	}
	return 0
}
