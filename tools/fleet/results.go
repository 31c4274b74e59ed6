package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strconv"

	"vhost-dedup/internal/testkit/hdd"
	"vhost-dedup/tools/rig"
)

const (
	chartFile      = "disk-time.svg"
	largeChartFile = "large-pool.svg"
)

// results are kept between runs, so that the parts can be measured apart.
type results struct {
	Machine    rig.Machine      `json:"machine"`
	ServeFlags []string         `json:"serve_flags,omitempty"`
	Parts      map[string][]row `json:"parts"`
}

// A row is one figure, and the samples that it comes from.
type row struct {
	Name    string   `json:"name"`
	Against string   `json:"against,omitempty"`
	Figure  float64  `json:"figure"`
	Unit    string   `json:"unit"`
	AtLeast float64  `json:"goal_at_least,omitempty"`
	AtMost  float64  `json:"goal_at_most,omitempty"`
	Samples []sample `json:"samples,omitempty"`
}

// A sample is what one piece of work cost one server.
type sample struct {
	Name    string    `json:"name"`
	Seconds float64   `json:"seconds"`
	Disk    hdd.Usage `json:"simulated_disk,omitzero"`
	// Bytes is what a front end on the host asked for. It is zero for guests.
	Bytes int64 `json:"bytes,omitempty"`
	// Counted is the daemon's own account of the work.
	Counted counters `json:"daemon,omitzero"`
	// Value is anything else that was measured, in Unit.
	Value float64 `json:"value,omitempty"`
	Unit  string  `json:"unit,omitempty"`
	// PoolBytes is the distinct data that a large pool began with.
	PoolBytes int64 `json:"pool_bytes,omitempty"`
}

func (s sample) with(value float64, unit string) sample {
	s.Value, s.Unit = value, unit
	return s
}

// diskTime is the disk's busy time, for each byte where they were counted.
func (s sample) diskTime() float64 { return s.Disk.Busy.Seconds() / float64(max(s.Bytes, 1)) }

// diskTimeRow has the baseline's disk time divided by ours.
func diskTimeRow(name string, goal float64, baseline, ours sample) row {
	return row{Name: name, Against: baseline.Name, Figure: baseline.diskTime() / ours.diskTime(), Unit: "×", AtLeast: goal, Samples: []sample{baseline, ours}}
}

// valueRow has our Value divided by the baseline's.
func valueRow(name string, baseline, ours sample) row {
	return row{Name: name, Against: baseline.Name, Figure: ours.Value / baseline.Value, Unit: "×", Samples: []sample{baseline, ours}}
}

func (r row) atLeast(goal float64) row { r.AtLeast = goal; return r }
func (r row) atMost(goal float64) row  { r.AtMost = goal; return r }

func (r row) figure() string { return threeDigits(r.Figure) + r.Unit }

func (r row) goal() string {
	var goal string
	switch {
	case r.AtLeast > 0:
		goal = fmt.Sprint("≥ ", r.AtLeast, r.Unit)
	case r.AtMost > 0:
		goal = fmt.Sprint("≤ ", r.AtMost, r.Unit)
	}
	if r.Figure < r.AtLeast || r.AtMost > 0 && r.Figure > r.AtMost {
		goal += ", missed"
	}
	return goal
}

// threeDigits keeps at least three significant digits, and has no exponent.
func threeDigits(x float64) string {
	if x == 0 {
		return "0"
	}
	return strconv.FormatFloat(x, 'f', max(0, 2-int(math.Floor(math.Log10(math.Abs(x))))), 64)
}

// resetUnlessFrom drops the results if they come from another kind of machine or daemon.
func (r *results) resetUnlessFrom(machine rig.Machine, serveFlags []string) {
	if r.Machine != machine || !slices.Equal(r.ServeFlags, serveFlags) || r.Parts == nil {
		*r = results{Machine: machine, ServeFlags: serveFlags, Parts: map[string][]row{}}
	}
}

func (r *results) replace(part string, rows []row) {
	delete(r.Parts, part)
	if len(rows) > 0 {
		r.Parts[part] = rows
	}
}

// save writes the JSON and the charts. The figures go first: a chart that cannot
// be drawn must not cost them.
func (r *results) save(dir string) error {
	if err := rig.SaveResults(dir, r); err != nil {
		return err
	}
	return errors.Join(
		r.draw(filepath.Join(dir, chartFile), "clones", "installs"),
		r.draw(filepath.Join(dir, largeChartFile), "large-clones", "large-installs"))
}

// draw charts the first rows of two parts, or removes the chart if either is missing.
func (r *results) draw(path, clones, installs string) error {
	if r.Parts[clones] == nil || r.Parts[installs] == nil {
		if err := os.Remove(path); !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		return nil
	}
	return saveChart(path, r.Machine, r.Parts[clones][0], r.Parts[installs][0])
}

// print writes the figures and their samples as Markdown tables.
func (r *results) print(w io.Writer) {
	figures := rig.Table{"Part\tMeasure\tAgainst\tFigure:\tGoal"}
	samples := rig.Table{"Measure\tOf\tValue:\tDisk time, s:\tSeeks:\tMiB read:\tMiB written:\tBlocks from guests / host cache / disk / another's read:"}
	for _, p := range parts {
		for _, row := range r.Parts[p.Name] {
			figures.Addf("%s\t%s\t%s\t%s\t%s", p.Name, row.Name, row.Against, row.figure(), row.goal())
			name := row.Name
			for _, s := range row.Samples {
				samples.Addf("%s\t%s\t%s\t%s\t%s", name, s.Name, s.valueCell(), s.diskCells(), s.sourcesCell())
				name = ""
			}
		}
	}
	figures.Markdown(w, false)
	samples.Markdown(w, false)
}

func (s sample) valueCell() string {
	if s.Unit == "" && s.Bytes == 0 {
		return ""
	}
	return threeDigits(cmp.Or(s.Value, toMiB(s.Bytes))) + " " + cmp.Or(s.Unit, "MiB")
}

func (s sample) diskCells() string {
	if s.Disk == (hdd.Usage{}) {
		return "\t\t\t"
	}
	return fmt.Sprintf("%.2f\t%d\t%.0f\t%.0f", s.Disk.Busy.Seconds(), s.Disk.Seeks, toMiB(s.Disk.BytesRead), toMiB(s.Disk.BytesWritten))
}

func (s sample) sourcesCell() string {
	if c := s.Counted; c.Read > 0 {
		return fmt.Sprintf("%d / %d / %d / %d", c.Borrowed, c.Cached, c.FromDisk, c.Shared)
	}
	return ""
}

func toMiB(bytes int64) float64 { return float64(bytes) / mib }
