package main

import (
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"vhost-dedup/tools/rig"
)

// A record is the runs that were made with one setup. Runs hours apart differ more than the rounds of one.
type record struct {
	Setup setup         `json:"setup"`
	Runs  []recordedRun `json:"runs"`
}

// A setup is what runs must share to be comparable.
type setup struct {
	Machine    rig.Machine   `json:"machine"`
	Size       int64         `json:"size"`
	Duration   time.Duration `json:"duration"`
	Poll       time.Duration `json:"poll"`
	ServeFlags string        `json:"serve_flags"`
	Release    string        `json:"release"`
}

type recordedRun struct {
	Began   time.Time `json:"began"`
	Results []result  `json:"results"`
}

// loadRecord returns the runs in dir, if any, and refuses those of another setup.
func loadRecord(dir string, now setup) (*record, error) {
	r := &record{Setup: now}
	if err := rig.LoadResults(dir, r); err != nil {
		return nil, err
	}
	if r.Setup != now {
		return nil, fmt.Errorf("the runs in %s were made with %+v, and this one would be with %+v; choose another directory", dir, r.Setup, now)
	}
	return r, nil
}

// across returns one figure of a row from each run that has it.
func (r *record) across(name, guest string, figure func(result) float64) (figures rig.Samples) {
	for _, run := range r.Runs {
		for _, res := range run.Results {
			if value := figure(res); res.Name == name && res.Guest == guest && value > 0 {
				figures = append(figures, value)
			}
		}
	}
	return figures
}

// span gives the lowest and the highest figure, or one if they look the same.
func span(figures rig.Samples, format func(float64) string, unit string) string {
	if len(figures) == 0 {
		return "–"
	}
	return strings.Join(slices.Compact([]string{format(slices.Min(figures)), format(slices.Max(figures))}), "–") + unit
}

func decimals(n int) func(float64) string {
	return func(value float64) string { return strconv.FormatFloat(value, 'f', n, 64) }
}

// brief keeps a decimal only where it says something.
func brief(value float64) string {
	if value < 20 {
		return decimals(1)(value)
	}
	return decimals(0)(value)
}

func thousands(perSecond float64) string { return brief(perSecond / 1000) }

// speedup is in bold if we lost in any run.
func speedup(ratios rig.Samples) string {
	text := span(ratios, decimals(2), "×")
	if len(ratios) > 0 && math.Round(100*slices.Min(ratios)) < 100 {
		return "**" + text + "**"
	}
	return text
}

// print writes Markdown for the documentation: the range of the runs' medians.
func (r *record) print(out io.Writer) {
	times := make([]string, len(r.Runs))
	for i, run := range r.Runs {
		times[i] = run.Began.UTC().Format("2006-01-02 15:04")
	}
	fmt.Fprintf(out, "\nRanges over the runs that began at these times (UTC): %s.\n", strings.Join(times, ", "))
	rates := rig.Table{"Workload\tPolling guest:\tSleeping guest:\tOurs:\tPeer:\tHost fio:"}
	costs := rig.Table{"Processor time\tPolling guest:\tSleeping guest:\tOurs:\tPeer:"}
	for _, part := range comparisons {
		both := func(figure func(result) float64) (whilePolling, whileSleeping rig.Samples) {
			return r.across(part.Name, polling, figure), r.across(part.Name, sleeping, figure)
		}
		median := func(of func(result) rig.Samples) rig.Samples {
			return r.across(part.Name, polling, func(res result) float64 { return of(res).Median() })
		}
		rate := func(of func(result) rig.Samples) string { return span(median(of), thousands, "k") }
		cost := func(of func(result) rig.Samples) string { return span(median(of), brief, " µs") }
		if p, s := both(func(res result) float64 { return res.Ours.Rate.Median() }); len(p)+len(s) == 0 {
			continue
		}
		p, s := both(func(res result) float64 { return res.Ratio })
		rates.Addf("%s\t%s\t%s\t%s\t%s\t%s", part.Measure.title, speedup(p), speedup(s),
			rate(func(res result) rig.Samples { return res.Ours.Rate }),
			rate(func(res result) rig.Samples { return res.Peer.Rate }),
			rate(func(res result) rig.Samples { return res.Fio.Rate }))
		p, s = both(func(res result) float64 { return res.CPURatio })
		costs.Addf("%s\t%s\t%s\t%s\t%s", part.Measure.title, span(p, decimals(2), "×"), span(s, decimals(2), "×"),
			cost(func(res result) rig.Samples { return res.Ours.CPU }),
			cost(func(res result) rig.Samples { return res.Peer.CPU }))
	}
	rates.Markdown(out, false)
	costs.Markdown(out, false)
}
