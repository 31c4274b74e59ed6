package main

import (
	"fmt"
	"image/color"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/text"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"

	"vhost-dedup/tools/chart"
	"vhost-dedup/tools/experiment"
)

// lineChart is a chart over the duplicate share.
type lineChart struct {
	title, subtitle, yLabel string
	lines                   []line
}

// A line's points are values at a percentage of duplicates.
type line struct {
	name   string
	colour color.Color
	dashed bool   // a bound, not a measurement, and so without marks
	label  string // a format for the value beside each mark, if any
	points plotter.XYs
}

// backendLines has a line for each backend.
func backendLines(points []experiment.Point, label string, y func(experiment.Point, experiment.Backend) float64) []line {
	lines := []line{
		{name: "qemu-storage-daemon", colour: chart.Baseline},
		{name: "--cache off", colour: chart.Orange},
		{name: "--cache hints", colour: chart.Blue, label: label},
		{name: "the defaults, no agent", colour: chart.Green, label: label},
	}
	for i, backend := range backends {
		for _, p := range points {
			lines[i].points = append(lines[i].points, plotter.XY{X: 100 * p.TrueShare, Y: y(p, backend)})
		}
	}
	return lines
}

func throughputChart(title, subtitle string, points []experiment.Point) lineChart {
	lines := backendLines(points, "%.2f×", func(p experiment.Point, c experiment.Backend) float64 {
		return p.Speedup(c, experiment.Peer)
	})
	ceiling := line{name: "ceiling, 1 / (1 − share)", colour: color.Gray{Y: 0x99}, dashed: true}
	for percent := range points[len(points)-1].Percent + 1 {
		ceiling.points = append(ceiling.points, plotter.XY{X: float64(percent), Y: 100 / float64(100-percent)})
	}
	return lineChart{title, subtitle, "times qemu-storage-daemon's", append(lines, ceiling)}
}

func latencyChart(title, subtitle string, points []experiment.Point) lineChart {
	return lineChart{title, subtitle, "milliseconds", backendLines(points, "", func(p experiment.Point, c experiment.Backend) float64 {
		return p.Median(c).P95Millis
	})}
}

func (c lineChart) save(path string) error {
	p := newPlot(c.yLabel)
	for _, l := range c.lines {
		if err := l.addTo(p); err != nil {
			return fmt.Errorf("chart %q, line %q: %w", c.title, l.name, err)
		}
	}
	// The room above the highest point is for the legend.
	p.X.Min, p.X.Max, p.Y.Min, p.Y.Max = 0, 100, 0, 1.3*p.Y.Max
	return chart.Save(path, p, c.title, c.subtitle)
}

func newPlot(yLabel string) *plot.Plot {
	p := chart.New()
	p.X.Label.Text, p.Y.Label.Text = "duplicate blocks", yLabel
	var quarters plot.ConstantTicks
	for percent := 0; percent <= 100; percent += 25 {
		quarters = append(quarters, plot.Tick{Value: float64(percent), Label: fmt.Sprint(percent, "%")})
	}
	p.X.Tick.Marker = quarters
	p.Legend.Top, p.Legend.Left, p.Legend.XOffs, p.Legend.Padding = true, true, chart.Margin, 2
	p.Add(&plotter.Grid{Horizontal: draw.LineStyle{Color: color.Gray{Y: 0xe3}, Width: 0.5}})
	return p
}

func (l line) addTo(p *plot.Plot) error {
	stroke, marks, err := plotter.NewLinePoints(l.points)
	if err != nil {
		return err
	}
	stroke.Color, stroke.Width = l.colour, 1.5
	marks.GlyphStyle = draw.GlyphStyle{Color: l.colour, Radius: 2.5, Shape: draw.CircleGlyph{}}
	p.Add(stroke)
	p.Legend.Add(l.name, stroke)
	if l.dashed {
		stroke.Dashes = []vg.Length{4, 3}
		return nil
	}
	p.Add(marks)
	if l.label == "" {
		return nil
	}
	values := plotter.XYLabels{XYs: l.points}
	for _, point := range l.points {
		values.Labels = append(values.Labels, fmt.Sprintf(l.label, point.Y))
	}
	labels, err := plotter.NewLabels(values)
	if err != nil {
		return err
	}
	for i, point := range l.points {
		// Alignments are in the text's own widths and heights.
		style := &labels.TextStyle[i]
		style.Color, style.Font, style.XAlign, style.YAlign = l.colour, chart.Sans(8), text.XCenter, 0.8
		switch {
		case point.Y < 0.95: // the other lines run above the marks
			style.YAlign = -1.5
		case point.X > 60: // the ceiling does
			style.XAlign, style.YAlign = 0.2, -1.2
		}
	}
	p.Add(labels)
	return nil
}
