package metrics

import (
	"bufio"
	"compress/gzip"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/common/expfmt"

	"vhost-dedup/internal/control"
)

const (
	prefix = "vhost_dedup_"
	// maxScrapes are answered at once.
	maxScrapes = 4
	// maxLabels is the most that one metric has, without a histogram's "le".
	maxLabels = 3
)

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
		writeFamilies(out, &stats, collectPool)
		writeFamilies(out, &stats, collectVolumes)
	})
	return mux
}

// writeFamilies runs collect once for each metric's name, since the format wants
// the lines of one name together.
func writeFamilies(out *bufio.Writer, s *control.Stats, collect func(emitter, *control.Stats)) {
	for written := map[string]bool{}; ; {
		p := &pass{out: out, written: written}
		if collect(emitter{pass: p}, s); p.name == "" {
			return
		}
		written[p.name] = true
	}
}

// A pass writes the first name that it meets and no earlier pass has written.
type pass struct {
	out     *bufio.Writer
	written map[string]bool
	name    string
}

func (p *pass) takes(name, help, kind string) bool {
	if p.name == "" && !p.written[name] {
		p.name = name
		fmt.Fprintf(p.out, "# HELP %s%s %s\n# TYPE %[1]s%[2]s %[4]s\n", prefix, name, help, kind)
	}
	return p.name == name
}

type label struct{ name, value string }

// An emitter writes metrics that share labels.
type emitter struct {
	*pass
	labels [maxLabels + 1]label
	n      int
}

func (e emitter) with(name, value string) emitter {
	e.labels[e.n] = label{name, value}
	e.n++
	slices.SortFunc(e.labels[:e.n], func(a, b label) int { return strings.Compare(a.name, b.name) })
	return e
}

func (e emitter) gauge(name, help string, value int64) {
	if e.takes(name, help, "gauge") {
		e.write("", float64(value))
	}
}

func (e emitter) counter(name, help string, value int64) {
	if e.takes(name, help, "counter") {
		e.write("", float64(value))
	}
}

func (e emitter) histogram(name, help string, r *control.Requests) {
	if !e.takes(name, help, "histogram") {
		return
	}
	bucket := func(bound string, count int64) {
		e := e
		e.labels[e.n] = label{"le", bound}
		e.n++
		e.write("_bucket", float64(count))
	}
	for _, bound := range latencyBuckets {
		bucket(strconv.FormatFloat(bound.Seconds(), 'g', -1, 64), r.Latency.CountBelow(bound))
	}
	bucket("+Inf", r.Count)
	e.write("_sum", r.Seconds)
	e.write("_count", float64(r.Count))
}

var labelEscapes = strings.NewReplacer(`\`, `\\`, `"`, `\"`, "\n", `\n`)

func (e emitter) write(suffix string, value float64) {
	line := append(append(append(e.out.AvailableBuffer(), prefix...), e.name...), suffix...)
	separator := byte('{')
	for _, l := range e.labels[:e.n] {
		line = append(append(append(line, separator), l.name...), `="`...)
		line, separator = append(append(line, labelEscapes.Replace(l.value)...), '"'), ','
	}
	if e.n > 0 {
		line = append(line, '}')
	}
	_, _ = e.out.Write(append(strconv.AppendFloat(append(line, ' '), value, 'g', -1, 64), '\n'))
}
