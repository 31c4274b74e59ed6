package daemon

import (
	"context"
	"fmt"
	"iter"
	"os"
	"runtime"
	"slices"
	"strings"
	"time"

	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/base/version"
	"vhost-dedup/internal/control"
	"vhost-dedup/internal/daemon/attach"
)

// namingTimeout is how long guests get to look up the paths of their files.
const namingTimeout = 5 * time.Second

func (m *manager) Stats(_ context.Context, o control.StatsOptions) (control.Stats, iter.Seq[control.VolumeStats], error) {
	if o.Brief {
		return m.poolStats(), mapped(m.briefly(), (*entry).stats), nil
	}
	return m.poolStats(), mapped(m.volumes.all(), (*entry).stats), nil
}

// stats returns the brief ones.
func (m *manager) stats() control.Stats {
	stats := m.poolStats()
	stats.Volumes = slices.Collect(mapped(m.briefly(), (*entry).stats))
	return stats
}

// briefly chooses the volumes as control.MaxBrief says.
func (m *manager) briefly() iter.Seq[*entry] {
	if m.volumes.count() <= control.MaxBrief {
		return m.volumes.all()
	}
	var held, used []*entry
	for v := range m.volumes.opened() {
		if use := v.usage(); use.Attached || use.Waiting {
			held = append(held, v.entry)
		} else if io := v.attach.Stats(); io.Reads.Latency.Count()+io.Writes.Latency.Count()+io.Flushes.Latency.Count()+io.Discards.Latency.Count() > 0 {
			used = append(used, v.entry)
		}
	}
	chosen := slices.Concat(held, used)
	chosen = chosen[:min(len(chosen), control.MaxBrief)]
	slices.SortFunc(chosen, func(a, b *entry) int { return strings.Compare(a.name, b.name) })
	return slices.Values(chosen)
}

func (m *manager) poolStats() control.Stats {
	pool, pages := m.pool.Stats(), m.pages.Stats()
	stats := control.Stats{
		Version: version.String(),

		LogicalBlocks:  pool.LogicalBlocks,
		LazyBlocks:     m.pool.LazyBlocks(),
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

		VolumeCount: int64(m.volumes.count()),
	}
	if m.serving != nil {
		stats.Running, stats.CacheMode = true, m.serving.mode.String()
		stats.Started, stats.UptimeSeconds = m.serving.since, time.Since(m.serving.since).Seconds()
		stats.Goroutines, stats.ResidentBytes = int64(runtime.NumGoroutine()), residentBytes()
		stats.MemoryBytes, stats.WaitWhenFull = m.serving.memory, m.serving.waitWhenFull
		stats.HostCacheBytes, stats.HostCacheUsedBytes = pool.HostCacheBytes, pool.HostCacheUsedBytes
		stats.VolumesUnserved = int64(m.serving.sockets.Unserved())
	}
	return stats
}

func (e *entry) stats() control.VolumeStats {
	s := control.VolumeStats{Volume: e.describe(), Counters: control.Counters(e.store.Counters())}
	if v := e.opened.Load(); v != nil {
		io, pages := v.attach.Stats(), v.lender.Stats()
		s.Reads, s.Writes, s.Flushes, s.Discards = requests(&io.Reads), requests(&io.Writes), requests(&io.Flushes), requests(&io.Discards)
		s.Errors, s.BorrowsRejected, s.Hints = io.Errors, pages.Rejected, pages.Hints
		s.Trouble = v.trouble()
	}
	return s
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
