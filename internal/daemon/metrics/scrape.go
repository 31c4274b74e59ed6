package metrics

import (
	"bufio"
	"compress/gzip"
	"fmt"
	"io"
	"net/http"
	"strings"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/common/expfmt"

	"vhost-dedup/internal/control"
)

// maxScrapes are answered at once.
const maxScrapes = 4

// NewHandler serves /metrics, in the text format, from a new sample for each scrape.
//
// The daemon's own metrics are written as they are collected. A registry would hold
// them all first, which takes hundreds of megabytes for thousands of volumes.
func NewHandler(sample func() control.Stats) http.Handler {
	process := prometheus.NewRegistry()
	process.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	scrapes := make(chan struct{}, maxScrapes)
	mux := http.NewServeMux()
	mux.HandleFunc("GET /metrics", func(w http.ResponseWriter, r *http.Request) {
		select {
		case scrapes <- struct{}{}:
			defer func() { <-scrapes }()
		default:
			http.Error(w, fmt.Sprintf("%d scrapes are under way; try again later", maxScrapes), http.StatusServiceUnavailable)
			return
		}
		w.Header().Set("Content-Type", string(expfmt.NewFormat(expfmt.TypeTextPlain)))
		var body io.Writer = w
		if strings.Contains(r.Header.Get("Accept-Encoding"), "gzip") {
			w.Header().Set("Content-Encoding", "gzip")
			compressed, _ := gzip.NewWriterLevel(w, gzip.BestSpeed) // the level is valid
			defer compressed.Close()
			body = compressed
		}
		// Writes fail only if the client has gone.
		out, stats := bufio.NewWriter(body), sample()
		defer out.Flush()
		families, _ := process.Gather() // what it could gather is still of use
		for _, family := range families {
			_, _ = expfmt.MetricFamilyToText(out, family)
		}
		writePool(out, &stats)
		writeVolumes(out, stats.Volumes)
	})
	return mux
}
