package control

import (
	"reflect"
	"slices"
	"strings"
)

// A Metric is a field of T that has the tags
//
//	metric:"NAME[,blocks][,log]" help:"TEXT"
//
// NAME is Prometheus's, without its prefix. It ends in "_total" for a counter, and
// begins with "volume_" if each volume has one. With "blocks", the field counts blocks
// and the metric bytes. With "log", a volume's line in the log has it, by its JSON name.
//
// The field is an int64, or else the metric is 1 unless the field is false or empty.
type Metric[T Stats | VolumeStats] struct {
	Name, Help, JSONName string
	Logged               bool

	unit  int64
	field []int
}

// The metrics that the fields of Stats and VolumeStats declare.
var (
	PoolMetrics   = metricsOf[Stats](false)
	VolumeMetrics = metricsOf[VolumeStats](true)
)

func metricsOf[T Stats | VolumeStats](ofVolume bool) (metrics []Metric[T]) {
	for _, field := range reflect.VisibleFields(reflect.TypeFor[T]()) {
		words := strings.Split(field.Tag.Get("metric"), ",")
		if words[0] == "" || strings.HasPrefix(words[0], "volume_") != ofVolume {
			continue
		}
		m := Metric[T]{Name: words[0], Help: field.Tag.Get("help"), Logged: slices.Contains(words, "log"), unit: 1, field: field.Index}
		m.JSONName, _, _ = strings.Cut(field.Tag.Get("json"), ",")
		if slices.Contains(words, "blocks") {
			m.unit = BlockSize
		}
		metrics = append(metrics, m)
	}
	return metrics
}

// Value reads the metric from a sample.
func (m Metric[T]) Value(sample *T) int64 {
	switch field := reflect.ValueOf(sample).Elem().FieldByIndex(m.field); {
	case field.CanInt():
		return field.Int() * m.unit
	case field.IsZero():
		return 0
	}
	return 1
}
