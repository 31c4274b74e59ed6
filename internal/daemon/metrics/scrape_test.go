package metrics

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/prometheus/common/expfmt"
	"github.com/prometheus/common/model"

	"vhost-dedup/internal/control"
	"vhost-dedup/internal/testkit/assert"
)

func TestCompressedScrapeOfSeveralVolumesParses(t *testing.T) {
	stats := control.Stats{Version: "a \"b\" \\ c\n", Volumes: make([]control.VolumeStats, 3)}
	for i := range stats.Volumes {
		stats.Volumes[i].Name, stats.Volumes[i].Size = fmt.Sprint("v", i), 1<<40+int64(i)
	}
	server := httptest.NewServer(NewHandler(func() control.Stats { return stats }))
	defer server.Close()
	answer, err := server.Client().Get(server.URL + "/metrics")
	assert.OK(t, err)
	defer answer.Body.Close()
	assert.True(t, "it was compressed", answer.StatusCode == http.StatusOK && answer.Uncompressed)
	parser := expfmt.NewTextParser(model.LegacyValidation)
	families := assert.Must(parser.TextToMetricFamilies(answer.Body))

	assert.True(t, "the runtime's metrics are there", families["go_goroutines"] != nil)
	assert.Equal(t, "version", families[prefix+"build_info"].GetMetric()[0].GetLabel()[2].GetValue(), stats.Version)
	assert.Equal(t, "histograms", len(families[prefix+"volume_request_duration_seconds"].GetMetric()), 4*len(stats.Volumes))
	assert.Equal(t, "the last size", families[prefix+"volume_size_bytes"].GetMetric()[2].GetGauge().GetValue(), 1<<40+2)
}
