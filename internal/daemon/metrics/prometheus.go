// Package metrics publishes the daemon's counters, as log lines and to
// Prometheus. Both work from snapshots, so they add nothing to a request's path.
package metrics

import (
	"bufio"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"vhost-dedup/internal/control"
)

const prefix = "vhost_dedup_"

// latencyBuckets reach from a borrowed read to a long queue on a hard disk.
var latencyBuckets = []time.Duration{
	10 * time.Microsecond, 25 * time.Microsecond, 50 * time.Microsecond,
	100 * time.Microsecond, 250 * time.Microsecond, 500 * time.Microsecond,
	time.Millisecond, 2500 * time.Microsecond, 5 * time.Millisecond,
	10 * time.Millisecond, 25 * time.Millisecond, 50 * time.Millisecond,
	100 * time.Millisecond, 250 * time.Millisecond, time.Second, 5 * time.Second,
}

// writePool spells out only the metrics that have labels, or that no one field holds.
func writePool(out *bufio.Writer, s *control.Stats) {
	for _, m := range control.PoolMetrics {
		beginScalar(out, m.Name, m.Help).add(m.Value(s))
	}
	beginScalar(out, "build_info", "Always 1; the labels describe the daemon.").
		add(1, label{"cache_mode", s.CacheMode}, label{"io_engine", s.IOEngine}, label{"version", s.Version})
	beginScalar(out, "pool_saved_bytes", "Space that is saved.").
		add(s.Space().SavedByDeduplication(), label{"by", "deduplication"}).add(s.Space().SavedByCompression(), label{"by", "compression"})
	beginScalar(out, "pool_disk_requests_total", "Requests to the data device.").
		add(s.DiskReads, label{"op", "read"}).add(s.DiskWrites, label{"op", "write"})
	beginScalar(out, "pool_scrub_timestamp_seconds", "When the last whole scrub ended, or 0 if there was none.").add(max(s.LastScrub.Ended.Unix(), 0))
	beginScalar(out, "pool_scrub_repaired_blocks", "Blocks of data and metadata that it repaired.").add(s.LastScrub.Repaired)
	beginScalar(out, "pool_scrub_damaged_blocks", "Blocks of data and metadata that it left damaged.").add(s.LastScrub.Damaged)
}

func writeVolumes(out *bufio.Writer, volumes []control.VolumeStats) {
	if len(volumes) == 0 {
		return
	}
	for _, m := range control.VolumeMetrics {
		f := beginScalar(out, m.Name, m.Help)
		for i := range volumes {
			f.add(m.Value(&volumes[i]), label{"volume", volumes[i].Name})
		}
	}
	byCause := func(name, help string, counts func(*control.Trouble) control.ByCause) {
		f := beginScalar(out, name, help)
		for i := range volumes {
			of := counts(&volumes[i].Trouble)
			for _, cause := range slices.Sorted(maps.Keys(of)) {
				f.add(of[cause], label{"cause", string(cause)}, label{"volume", volumes[i].Name})
			}
		}
	}
	byCause("volume_failed_requests_total", "Requests that failed, by cause.", func(t *control.Trouble) control.ByCause { return t.Failed })
	byCause("volume_delayed_requests_total", "Requests that waited for a limit or for room.", func(t *control.Trouble) control.ByCause { return t.Delayed })
	byCause("volume_waiting_requests", "Requests that wait now.", func(t *control.Trouble) control.ByCause { return t.Blocked })
	eachOp(volumes, begin(out, "volume_request_duration_seconds", "Time from taking a request to completing it.", "histogram").addLatencies)
	bytes := beginScalar(out, "volume_request_bytes_total", "Bytes that requests covered.")
	eachOp(volumes, func(r *control.Requests, op, volume label) {
		if op.value != "flush" {
			bytes.add(r.Bytes, op, volume)
		}
	})
}

func eachOp(volumes []control.VolumeStats, do func(r *control.Requests, op, volume label)) {
	for i := range volumes {
		v, name := &volumes[i], label{"volume", volumes[i].Name}
		do(&v.Reads, label{"op", "read"}, name)
		do(&v.Writes, label{"op", "write"}, name)
		do(&v.Flushes, label{"op", "flush"}, name)
		do(&v.Discards, label{"op", "discard"}, name)
	}
}

// A family writes the lines of one metric, which the format wants together.
type family struct {
	out  *bufio.Writer
	name string
}

type label struct{ name, value string }

func begin(out *bufio.Writer, name, help, kind string) family {
	fmt.Fprintf(out, "# HELP %s %s\n# TYPE %[1]s %[3]s\n", prefix+name, help, kind)
	return family{out, prefix + name}
}

// beginScalar tells a counter from a gauge by its name.
func beginScalar(out *bufio.Writer, name, help string) family {
	if strings.HasSuffix(name, "_total") {
		return begin(out, name, help, "counter")
	}
	return begin(out, name, help, "gauge")
}

func (f family) add(value int64, labels ...label) family {
	f.write("", float64(value), labels...)
	return f
}

func (f family) addLatencies(r *control.Requests, op, volume label) {
	for _, bound := range latencyBuckets {
		f.write("_bucket", float64(r.Latency.CountBelow(bound)), op, volume, label{"le", strconv.FormatFloat(bound.Seconds(), 'g', -1, 64)})
	}
	f.write("_bucket", float64(r.Count), op, volume, label{"le", "+Inf"})
	f.write("_sum", r.Seconds, op, volume)
	f.write("_count", float64(r.Count), op, volume)
}

var labelEscapes = strings.NewReplacer(`\`, `\\`, `"`, `\"`, "\n", `\n`)

func (f family) write(suffix string, value float64, labels ...label) {
	line := append(append(f.out.AvailableBuffer(), f.name...), suffix...)
	separator := byte('{')
	for _, l := range labels {
		line = append(append(append(line, separator), l.name...), `="`...)
		line, separator = append(append(line, labelEscapes.Replace(l.value)...), '"'), ','
	}
	if len(labels) > 0 {
		line = append(line, '}')
	}
	_, _ = f.out.Write(append(strconv.AppendFloat(append(line, ' '), value, 'g', -1, 64), '\n'))
}
