package main

import (
	"fmt"
	"image/color"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/text"
	"gonum.org/v1/plot/vg"

	"vhost-dedup/internal/size"
	"vhost-dedup/tools/chart"
	"vhost-dedup/tools/rig"
)

const barWidth vg.Length = 30

// saveChart draws a pair of bars for each fleet: the baseline's, then ours.
func saveChart(path string, machine rig.Machine, clones, installs row) error {
	p := chart.New()
	p.X.Label.Text = "seconds that the disk was busy; less is better"
	var names plot.ConstantTicks
	for i, fleet := range []row{clones, installs} {
		middle := -2.8 * float64(i)
		names = append(names, plot.Tick{Value: middle, Label: []kind{cloneFleet, installFleet}[i].name})
		baseline, ours := fleet.Samples[0], fleet.Samples[1]
		if err := addBar(p, middle+0.5, baseline, chart.Baseline, baseline.Name); err != nil {
			return err
		}
		if err := addBar(p, middle-0.5, ours, chart.Blue, fmt.Sprintf("%s, %.2f× as fast", ours.Name, fleet.Figure)); err != nil {
			return err
		}
	}
	p.Y.Tick.Marker, p.Y.Tick.Length, p.Y.Width = names, 0, 0
	p.X.Max *= 1.7 // room for the longest bar's label
	p.Y.Min, p.Y.Max = p.Y.Min-0.3, p.Y.Max+0.1
	title := "Four Debian servers boot from cold and read their programs"
	if stored := clones.Samples[1].PoolBytes; stored > 0 {
		title = fmt.Sprintf("Four Debian servers boot from cold, in a pool that holds %s", size.Format(stored))
	}
	return chart.Save(path, p, title,
		fmt.Sprintf("Simulated HDD, %s guests of %d MiB, no agent; plain QEMU has an unlimited host page cache", machine.GuestKind(), serverMiB))
}

func addBar(p *plot.Plot, y float64, s sample, colour color.Color, label string) error {
	seconds := s.Disk.Busy.Seconds()
	bar, err := plotter.NewBarChart(plotter.Values{seconds}, barWidth)
	if err != nil {
		return err
	}
	bar.Horizontal, bar.XMin, bar.Color, bar.LineStyle.Width = true, y, colour, 0
	labels, err := plotter.NewLabels(plotter.XYLabels{XYs: plotter.XYs{{X: seconds, Y: y}}, Labels: []string{fmt.Sprintf("%.1f s: %s", seconds, label)}})
	if err != nil {
		return err
	}
	style := &labels.TextStyle[0]
	style.Color, style.Font, style.YAlign, labels.Offset.X = colour, chart.Sans(10), text.YCenter, 6
	p.Add(bar, labels)
	return nil
}
