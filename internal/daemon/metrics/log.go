package metrics

import (
	"io"
	"math"
	"slices"
	"time"

	"go.uber.org/zap"

	"vhost-dedup/internal/control"
)

type logger struct{ stop, stopped chan struct{} }

// StartLog logs, at each interval until it is closed, one line for every volume
// that was active in it.
func StartLog(log *zap.Logger, interval time.Duration, sample func() control.Stats) io.Closer {
	l := logger{make(chan struct{}), make(chan struct{})}
	before := sample()
	go func() {
		defer close(l.stopped)
		ticker := time.NewTicker(interval)
		defer ticker.Stop()
		for {
			select {
			case <-l.stop:
				return
			case <-ticker.C:
				now := sample()
				logInterval(log, &before, &now)
				before = now
			}
		}
	}()
	return l
}

func (l logger) Close() error {
	close(l.stop)
	<-l.stopped
	return nil
}

func logInterval(log *zap.Logger, before, now *control.Stats) {
	for _, v := range now.Since(before) {
		// A request's blocks may be counted in the interval before its end.
		counted := slices.ContainsFunc(control.VolumeMetrics, func(m control.Metric[control.VolumeStats]) bool { return m.Logged && m.Value(&v.VolumeStats) != 0 })
		if v.Reads.Count+v.Writes.Count+v.Flushes.Count+v.Discards.Count == 0 && !counted && !v.Any() {
			continue
		}
		fields := []zap.Field{zap.String("volume", v.Name)}
		fields = append(fields, requestFields("read", &v.Reads, v.Seconds)...)
		fields = append(fields, requestFields("write", &v.Writes, v.Seconds)...)
		fields = append(fields, zap.Int64("flushes", v.Flushes.Count))
		for _, m := range control.VolumeMetrics {
			if m.Logged {
				fields = append(fields, zap.Int64(m.JSONName, m.Value(&v.VolumeStats)))
			}
		}
		for _, field := range []struct {
			key    string
			counts control.ByCause
		}{{"failed", v.Failed}, {"delayed", v.Delayed}, {"waiting_for", v.Blocked}} {
			if len(field.counts) > 0 {
				fields = append(fields, zap.Reflect(field.key, field.counts))
			}
		}
		log.Info("metrics", append(fields, rounded("dedup_ratio", now.Space().DedupRatio()), rounded("compression_ratio", now.Space().CompressionRatio()))...)
	}
}

func requestFields(op string, r *control.Requests, seconds float64) []zap.Field {
	return []zap.Field{
		rounded(op+"_iops", float64(r.Count)/seconds),
		rounded(op+"_mib_s", float64(r.Bytes)/(1<<20)/seconds),
		zap.Int64(op+"_p50_us", r.Latency.Quantile(0.50).Microseconds()),
		zap.Int64(op+"_p95_us", r.Latency.Quantile(0.95).Microseconds()),
		zap.Int64(op+"_p99_us", r.Latency.Quantile(0.99).Microseconds()),
	}
}

func rounded(key string, value float64) zap.Field {
	return zap.Float64(key, math.Round(value*100)/100)
}
