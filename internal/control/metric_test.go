package control

import (
	"reflect"
	"slices"
	"strings"
	"testing"

	"vhost-dedup/internal/testkit/assert"
)

// A mistyped option or a tag in the wrong struct would otherwise be ignored.
func TestEveryMetricTagIsUnderstood(t *testing.T) {
	var names []string
	for _, m := range PoolMetrics {
		names = append(names, m.Name)
		assert.True(t, m.Name+" asks for no log line", !m.Logged)
	}
	for _, m := range VolumeMetrics {
		names = append(names, m.Name)
	}
	assert.Equal(t, "distinct names", len(slices.Compact(slices.Sorted(slices.Values(names)))), len(names))
	for _, field := range append(reflect.VisibleFields(reflect.TypeFor[Stats]()), reflect.VisibleFields(reflect.TypeFor[VolumeStats]())...) {
		tag, isMetric := field.Tag.Lookup("metric")
		if !isMetric {
			continue
		}
		name := strings.TrimSuffix(strings.TrimSuffix(tag, ",log"), ",blocks")
		assert.True(t, tag+" is published", slices.Contains(names, name))
		assert.True(t, tag+" has help", field.Tag.Get("help") != "")
		assert.True(t, tag+" has a type that Value reads", slices.Contains([]reflect.Kind{reflect.Int64, reflect.Bool, reflect.String}, field.Type.Kind()))
	}
}

func TestIntervalHasTheIncreaseOfCountersAndTheValueOfGauges(t *testing.T) {
	sample := func(n int64) *Stats {
		var v VolumeStats
		for _, field := range reflect.VisibleFields(reflect.TypeOf(v)) {
			if value := reflect.ValueOf(&v).Elem().FieldByIndex(field.Index); value.CanInt() {
				value.SetInt(n)
			}
		}
		v.Reads.Count, v.Writes.Bytes, v.Flushes.Count, v.Discards.Bytes = n, n, n, n
		return &Stats{UptimeSeconds: float64(n), Volumes: []VolumeStats{v}}
	}
	now := sample(10)
	got := now.Since(sample(7))[0]
	for _, m := range VolumeMetrics {
		want := m.Value(&now.Volumes[0])
		if strings.HasSuffix(m.Name, "_total") {
			want = 3
		}
		assert.Equal(t, m.Name, m.Value(&got.VolumeStats), want)
	}
	assert.Equal(t, "requests", [...]int64{got.Reads.Count, got.Writes.Bytes, got.Flushes.Count, got.Discards.Bytes, got.DiskReads}, [...]int64{3, 3, 3, 3, 3})
	assert.Equal(t, "seconds", got.Seconds, 3)
}
