package main

import (
	"encoding/xml"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"vhost-dedup/tools/experiment"
	"vhost-dedup/tools/rig"
)

func point(percent int, hintsIOPS ...float64) experiment.Point {
	p := experiment.Point{
		Disk: experiment.SimulatedHDD, Percent: percent, TrueShare: float64(percent) / 100, UniqueBlocks: 1,
		Rounds: map[experiment.Backend][]experiment.Sample{
			experiment.Peer: {{IOPS: 100}}, experiment.Off: {{IOPS: 100}}, experiment.Defaults: {{IOPS: 2000}},
		},
	}
	for _, iops := range hintsIOPS {
		p.Rounds[experiment.Hints] = append(p.Rounds[experiment.Hints], experiment.Sample{IOPS: iops})
	}
	return p
}

func TestLaterRunReplacesOnlyWhatItMeasured(t *testing.T) {
	dir := t.TempDir()
	for _, p := range []experiment.Point{point(90, 800), point(25, 100), point(25, 500, 120, 130)} {
		r, err := loadResults(dir)
		if err != nil {
			t.Fatal(err)
		}
		r.resetUnlessFrom(t.Context())
		r.addPoint(p)
		if err := r.save(dir); err != nil {
			t.Fatal(err)
		}
	}

	text, err := os.ReadFile(filepath.Join(dir, "throughput-simulated-hdd.svg"))
	if err != nil {
		t.Fatal(err)
	}
	var drawn struct {
		Text []string `xml:"g>text"`
	}
	if err := xml.Unmarshal(text, &drawn); err != nil {
		t.Fatal(err)
	}
	labels := slices.DeleteFunc(drawn.Text, func(s string) bool { return !strings.HasSuffix(s, "×") })
	if want := []string{"1.30×", "8.00×", "20.00×", "20.00×"}; !slices.Equal(labels, want) {
		t.Errorf("the chart's labels are %q, want %q", labels, want)
	}
}

func TestResultsOfAnotherMachineAreDropped(t *testing.T) {
	r := results{Machine: rig.Machine{CPU: "abacus"}, Points: []experiment.Point{point(0, 100)}}
	r.resetUnlessFrom(t.Context())
	if len(r.Points) != 0 {
		t.Error("points from two machines would share a chart")
	}
}
