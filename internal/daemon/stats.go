package daemon

import (
	"context"
	"fmt"
	"os"
	"runtime"
	"time"

	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/base/version"
	"vhost-dedup/internal/control"
	"vhost-dedup/internal/daemon/attach"
)

// namingTimeout is how long guests get to look up the paths of their files.
const namingTimeout = 5 * time.Second

func (m *manager) Stats(context.Context) (control.Stats, error) { return m.stats(), nil }

func (m *manager) stats() control.Stats {
	pool, pages := m.pool.Stats(), m.pages.Stats()
	stats := control.Stats{
		Version: version.String(),

		LogicalBlocks:  pool.LogicalBlocks,
		PhysicalBlocks: pool.PhysicalBlocks,
		StoredBytes:    pool.StoredBytes,
		FreeBlocks:     pool.FreeBlocks,
		DamagedBlocks:  pool.DamagedBlocks,
		ChecksumErrors: pool.ChecksumErrors,
		BlocksRepaired: pool.BlocksRepaired,
		ReadOnlyCause:  pool.ReadOnlyCause,
		IOEngine:       pool.IOEngine,
		DirectIO:       pool.DirectIO,
		DataPath:       pool.DataPath,
		LastScrub:      control.Scrub(pool.LastScrub),

		DiskSeeks:       pool.DiskSeeks,
		BlocksCompacted: pool.BlocksCompacted,
		BytesCompacted:  pool.BytesCompacted,

		IndexEntries:       pool.IndexEntries,
		IndexBytes:         pool.IndexBytes,
		IndexForgotten:     pool.IndexForgotten,
		IndexReady:         pool.IndexReady,
		MetadataCacheBytes: pool.MetadataCacheBytes,

		Counters: control.Counters(pool.Counters), StoreStats: m.storeStats(&pool),

		Guests:          pages.Guests,
		Agents:          pages.Agents,
		TrackedPages:    pages.TrackedPages,
		LendablePages:   pages.LendablePages,
		TableBytes:      pages.TableBytes,
		BorrowsRejected: pages.Rejected,
		Hints:           pages.Hints,

		Volumes: []control.VolumeStats{},
	}
	if m.serving != nil {
		stats.Running, stats.CacheMode = true, m.serving.mode.String()
		stats.Started, stats.UptimeSeconds = m.serving.since, time.Since(m.serving.since).Seconds()
		stats.Goroutines, stats.ResidentBytes = int64(runtime.NumGoroutine()), residentBytes()
		stats.MemoryBytes = m.serving.memory
		stats.HostCacheBytes, stats.HostCacheUsedBytes = pool.HostCacheBytes, pool.HostCacheUsedBytes
	}
	for _, v := range m.all() {
		stats.Volumes = append(stats.Volumes, m.volumeStats(v))
	}
	return stats
}

func (m *manager) volumeStats(v *volume) control.VolumeStats {
	io, pages := v.attach.Stats(), v.lender.Stats()
	return control.VolumeStats{
		Volume:   m.describe(v),
		Counters: control.Counters(v.store.Counters()),
		Reads:    requests(&io.Reads), Writes: requests(&io.Writes),
		Flushes: requests(&io.Flushes), Discards: requests(&io.Discards),
		Errors: io.Errors, BorrowsRejected: pages.Rejected, Hints: pages.Hints,
	}
}

func requests(op *attach.OpStats) control.Requests {
	return control.Requests{
		Count: op.Latency.Count(), Bytes: op.Bytes, Seconds: op.Latency.Sum().Seconds(),
		P50Seconds: op.Latency.Quantile(0.5).Seconds(), P99Seconds: op.Latency.Quantile(0.99).Seconds(),
		Latency: op.Latency,
	}
}

// residentBytes is the daemon's anonymous memory, or 0 without /proc. Its plain
// resident size would include every guest page that it has ever touched.
func residentBytes() int64 {
	text, _ := os.ReadFile("/proc/self/statm")
	var total, resident, shared int64
	if _, err := fmt.Sscan(string(text), &total, &resident, &shared); err != nil {
		return 0
	}
	return (resident - shared) * int64(os.Getpagesize())
}

func (m *manager) Files(ctx context.Context, limit int) ([]control.File, error) {
	if limit < 1 || limit > control.MaxFiles {
		return nil, fault.Invalid.Errorf("cannot list %d files; ask for 1 to %d", limit, control.MaxFiles)
	}
	if m.serving != nil {
		ctx, cancel := context.WithTimeout(ctx, namingTimeout)
		defer cancel()
		m.serving.hints.NameFiles(ctx)
	}
	files := []control.File{}
	for _, f := range m.pages.Files(limit) {
		files = append(files, control.File{
			Volumes: f.Volumes, Device: f.File.Device, Inode: f.File.Inode, Path: f.Path, ReadsSaved: f.ReadsSaved,
		})
	}
	return files, nil
}
