package metrics

import (
	"bytes"
	"net/http"
	"net/http/httptest"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus/testutil/promlint"

	"vhost-dedup/internal/control"
)

func scrape(t *testing.T) string {
	t.Helper()
	volume := control.VolumeStats{Volume: control.Volume{Name: "a"}, Reads: control.Requests{Count: 2}}
	volume.Blocked.Add(control.CauseNoSpace, 3)
	volume.Reads.Latency.Record(70 * time.Microsecond)
	volume.Reads.Latency.Record(7 * time.Millisecond)
	response := httptest.NewRecorder()
	NewHandler(func() control.Stats { return control.Stats{Volumes: []control.VolumeStats{volume}} }).
		ServeHTTP(response, httptest.NewRequest(http.MethodGet, "/metrics", nil))
	if response.Code != http.StatusOK {
		t.Fatalf("status %d: %s", response.Code, response.Body)
	}
	return response.Body.String()
}

func TestNamesFollowTheConventions(t *testing.T) {
	if problems, err := promlint.New(strings.NewReader(scrape(t))).Lint(); err != nil || len(problems) > 0 {
		t.Fatal(problems, err)
	}
}

func TestLatenciesFallInTheirBuckets(t *testing.T) {
	scraped := scrape(t)
	for bound, count := range map[string]string{"5e-05": "0", "0.0001": "1", "0.005": "1", "0.01": "2", "+Inf": "2"} {
		if want := `_bucket{op="read",volume="a",le="` + bound + `"} ` + count + "\n"; !strings.Contains(scraped, want) {
			t.Errorf("the scrape lacks %q", want)
		}
	}
}

func TestManualAndAlertsMatchTheMetrics(t *testing.T) {
	scraped := scrape(t)
	manual, manualErr := os.ReadFile("../../../docs/metrics.md")
	alerts, alertsErr := os.ReadFile("../../../packaging/alerts.yml")
	if manualErr != nil || alertsErr != nil {
		t.Fatal(manualErr, alertsErr)
	}
	for _, match := range regexp.MustCompile(`# TYPE vhost_dedup_(\w+)`).FindAllStringSubmatch(scraped, -1) {
		if !bytes.Contains(manual, []byte("`"+match[1])) {
			t.Errorf("the manual lacks %s", match[1])
		}
	}
	for _, name := range regexp.MustCompile(`vhost_dedup_\w+`).FindAllString(string(alerts), -1) {
		if !strings.Contains(scraped, "# TYPE "+name+" ") {
			t.Errorf("an alert uses %s, which does not exist", name)
		}
	}
}

func TestTroubleHasItsCause(t *testing.T) {
	if want := `vhost_dedup_volume_waiting_requests{cause="no_space",volume="a"} 3` + "\n"; !strings.Contains(scrape(t), want) {
		t.Errorf("the scrape lacks %q", want)
	}
}
