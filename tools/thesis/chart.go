package main

import (
	"bytes"
	"fmt"
	"html"
	"math"

	"vhost-dedup/tools/experiment"
)

// A chart's size and the edges of its plot, in pixels.
const (
	width, height = 720, 420
	left, right   = 64, 696
	top, bottom   = 96, 368
)

// chart is a line chart over the duplicate share.
type chart struct {
	title, subtitle, yLabel string
	lines                   []line
}

type line struct {
	name, colour string
	dashed       bool   // a bound, not a measurement, and so without marks
	label        string // a format for the value above each mark, if any
	points       []xy
}

// xy is a value y at x percent of duplicates.
type xy struct{ x, y float64 }

// contenderLines has a line for each contender, in colours that stay apart for
// colour-blind readers.
func contenderLines(points []experiment.Point, label string, y func(experiment.Point, experiment.Contender) float64) []line {
	lines := []line{
		{name: "qemu-storage-daemon", colour: "#555555"},
		{name: "--cache off", colour: "#e69f00"},
		{name: "--cache hints", colour: "#0072b2", label: label},
	}
	for i, contender := range contenders {
		for _, p := range points {
			lines[i].points = append(lines[i].points, xy{100 * p.TrueShare, y(p, contender)})
		}
	}
	return lines
}

func throughputChart(title, subtitle string, points []experiment.Point) chart {
	lines := contenderLines(points, "%.2f×", func(p experiment.Point, c experiment.Contender) float64 {
		return p.Speedup(c, experiment.Peer)
	})
	ceiling := line{name: "ceiling, 1 / (1 − share)", colour: "#999999", dashed: true}
	for percent := range points[len(points)-1].Percent + 1 {
		ceiling.points = append(ceiling.points, xy{float64(percent), 100 / float64(100-percent)})
	}
	return chart{title, subtitle, "times qemu-storage-daemon's", append(lines, ceiling)}
}

func latencyChart(title, subtitle string, points []experiment.Point) chart {
	return chart{title, subtitle, "milliseconds", contenderLines(points, "", func(p experiment.Point, c experiment.Contender) float64 {
		return p.Median(c).P95Millis
	})}
}

// yAxis returns a round distance between grid lines, and how many of those
// cover every point.
func (c chart) yAxis() (step float64, steps int) {
	highest := math.SmallestNonzeroFloat32
	for _, l := range c.lines {
		for _, p := range l.points {
			highest = max(highest, p.y)
		}
	}
	const mostSteps = 6
	unit := math.Pow(10, math.Floor(math.Log10(highest/mostSteps)))
	for _, multiple := range []float64{1, 2, 5, 10} {
		if step = multiple * unit; highest <= mostSteps*step {
			break
		}
	}
	return step, int(math.Ceil(highest / step))
}

func (c chart) svg() []byte {
	var out bytes.Buffer
	element := func(format string, args ...any) { fmt.Fprintf(&out, format+"\n", args...) }
	text := func(x, y float64, attributes, content string) {
		element(`<text x="%.1f" y="%.1f" %s>%s</text>`, x, y, attributes, html.EscapeString(content))
	}
	step, steps := c.yAxis()
	toX := func(x float64) float64 { return left + x/100*(right-left) }
	toY := func(y float64) float64 { return bottom - y/(step*float64(steps))*(bottom-top) }
	const centred = `text-anchor="middle"`

	element(`<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" viewBox="0 0 %[1]d %[2]d" font-family="sans-serif" font-size="13" fill="#222">`, width, height)
	element(`<rect width="%d" height="%d" fill="#fff"/>`, width, height)
	text(left, 26, `font-size="17" font-weight="bold"`, c.title)
	text(left, 46, `fill="#666"`, c.subtitle)
	for i := range steps + 1 {
		y := step * float64(i)
		element(`<path d="M%d %.1fH%d" stroke="#e3e3e3"/>`, left, toY(y), right)
		text(left-10, toY(y)+4, `text-anchor="end"`, fmt.Sprintf("%.3g", y))
	}
	for x := 0.0; x <= 100; x += 25 {
		text(toX(x), bottom+20, centred, fmt.Sprintf("%.0f%%", x))
	}
	text((left+right)/2, height-12, centred, "duplicate blocks")
	text(-(top+bottom)/2, 20, centred+` transform="rotate(-90)"`, c.yLabel)

	legend := float64(left)
	for _, l := range c.lines {
		stroke := fmt.Sprintf(`fill="none" stroke="%s" stroke-width="2"`, l.colour)
		if l.dashed {
			stroke += ` stroke-dasharray="5 4"`
		}
		element(`<path d="M%.1f 70h20" %s/>`, legend, stroke)
		text(legend+25, 74, "", l.name)
		legend += 46 + 7.2*float64(len(l.name)) // about a character's width

		var path []byte
		for _, p := range l.points {
			path = fmt.Appendf(path, "%.1f,%.1f ", toX(p.x), toY(p.y))
			if !l.dashed {
				element(`<circle cx="%.1f" cy="%.1f" r="3.5" fill="%s"/>`, toX(p.x), toY(p.y), l.colour)
			}
		}
		element(`<polyline points="%s" %s/>`, bytes.TrimSpace(path), stroke)
		for _, p := range l.points {
			if l.label == "" {
				break
			}
			x, y := toX(p.x), toY(p.y)-11
			if p.x > 60 { // where the ceiling runs above the marks
				x, y = x+14, y+28
			}
			text(x, y, fmt.Sprintf(`%s font-size="10" fill="%s"`, centred, l.colour), fmt.Sprintf(l.label, p.y))
		}
	}
	element("</svg>")
	return out.Bytes()
}
