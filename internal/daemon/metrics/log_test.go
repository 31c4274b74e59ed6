package metrics

import (
	"testing"
	"time"

	"vhost-dedup/internal/testkit/assert"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"vhost-dedup/internal/control"
)

func TestLineCoversOnlyItsInterval(t *testing.T) {
	var stats control.Stats
	read := func(count int, latency time.Duration) control.Stats {
		v := control.VolumeStats{}
		if len(stats.Volumes) > 0 {
			v = stats.Volumes[0]
		}
		for range count {
			v.Reads.Count++
			v.Reads.Bytes += 1 << 20
			v.Reads.Latency.Record(latency)
			v.BlocksReadBorrowed++
			v.BlocksReadCached += 2
			v.BlocksReadAhead += 3
		}
		stats = control.Stats{UptimeSeconds: stats.UptimeSeconds + 10, LogicalBlocks: 5, PhysicalBlocks: 2, StoredBytes: 4096, Volumes: []control.VolumeStats{v}}
		return stats
	}
	slow, fast, idle := read(1000, time.Second), read(50, 100*time.Microsecond), read(0, 0)
	core, logged := observer.New(zap.InfoLevel)
	logInterval(zap.New(core), &slow, &fast)
	logInterval(zap.New(core), &fast, &idle)
	if logged.Len() != 1 {
		t.Fatalf("logged %v", logged.All())
	}
	line := logged.All()[0].ContextMap()
	p99, _ := line["read_p99_us"].(int64)
	if line["read_iops"] != 5.0 || line["read_mib_s"] != 5.0 || line["dedup_ratio"] != 2.5 || line["blocks_read_borrowed"] != int64(50) || p99 < 80 || p99 > 120 {
		t.Errorf("logged %v", line)
	}
	if line["compression_ratio"] != 2.0 || line["blocks_read_cached"] != int64(100) || line["blocks_read_ahead"] != int64(150) {
		t.Errorf("logged %v", line)
	}
}

func TestBlocksOfARequestThatHasNotEndedAreLogged(t *testing.T) {
	sink, logs := observer.New(zap.InfoLevel)
	now := control.Stats{UptimeSeconds: 1, Volumes: []control.VolumeStats{{Counters: control.Counters{BlocksWritten: 1}}, {}}}
	logInterval(zap.New(sink), &control.Stats{}, &now)
	assert.Equal(t, "lines", logs.Len(), 1)
}
