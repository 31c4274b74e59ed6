package metrics

import (
	"encoding/json"
	"hash/crc32"
	"net/http"
	"net/http/httptest"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"vhost-dedup/internal/control"
	"vhost-dedup/internal/testkit/assert"
)

// fill gives each field a value that follows from its JSON name, so that a metric
// that reads another field shows.
func fill(v reflect.Value, path string) {
	n := int64(crc32.ChecksumIEEE([]byte(path)) % 100_000)
	switch field := v.Addr().Interface().(type) {
	case *int64:
		*field = n
	case *float64:
		*field = float64(n)
	case *bool:
		*field = n%2 == 0
	case *string:
		*field = path
	case *time.Time:
		*field = time.Unix(n, 0)
	default:
		if v.Kind() != reflect.Struct {
			return
		}
		for field, value := range v.Fields() {
			if name, _, _ := strings.Cut(field.Tag.Get("json"), ","); name != "-" {
				fill(value, strings.Trim(path+"."+name, "."))
			}
		}
	}
}

func filledStats() control.Stats {
	stats := control.Stats{Volumes: make([]control.VolumeStats, 1)}
	fill(reflect.ValueOf(&stats).Elem(), "")
	fill(reflect.ValueOf(&stats.Volumes[0]).Elem(), "volume")
	stats.LazyBlocks = 0 // the release left those out of what is saved
	stats.Volumes[0].Reads.Latency.Record(time.Millisecond)
	return stats
}

// expectReleased requires each line of a file that may only grow.
func expectReleased(t *testing.T, file string, lines []string) {
	t.Helper()
	for line := range strings.Lines(string(assert.Must(os.ReadFile(file)))) {
		if !slices.Contains(lines, strings.TrimSpace(line)) {
			t.Errorf("this is gone: %s", line)
		}
	}
}

func TestReleasedMetricsRemain(t *testing.T) {
	response := httptest.NewRecorder()
	NewHandler(filledStats).ServeHTTP(response, httptest.NewRequest(http.MethodGet, "/metrics", nil))
	expectReleased(t, "testdata/released-metrics.txt", strings.Split(response.Body.String(), "\n"))
}

func TestReleasedLogFieldsRemain(t *testing.T) {
	core, logged := observer.New(zap.InfoLevel)
	logInterval(zap.New(core), new(control.Stats), new(filledStats()))
	var lines []string
	for key, value := range logged.All()[0].ContextMap() {
		lines = append(lines, key+" "+string(assert.Must(json.Marshal(value))))
	}
	expectReleased(t, "testdata/released-log-fields.txt", lines)
}
