package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/hdd"
	"vhost-dedup/tools/rig"
)

func busy(name string, d time.Duration, bytes int64) sample {
	return sample{Name: name, Disk: hdd.Usage{Busy: d}, Bytes: bytes}
}

func TestPassThatWasCutShortIsComparedPerByte(t *testing.T) {
	r := diskTimeRow("read", 0.25, busy("baseline", time.Second, 100*mib), busy("ours", 20*time.Second, 10*mib))
	assert.Equal(t, "the figure", r.figure(), "0.00500×")
}

func TestGoals(t *testing.T) {
	for want, r := range map[string]row{
		"":               {Figure: 3},
		"≥ 3":            {Figure: 3, AtLeast: 3},
		"≥ 3.1, missed":  {Figure: 3, AtLeast: 3.1},
		"≤ 3":            {Figure: 3, AtMost: 3},
		"≤ 2.9×, missed": {Figure: 3, AtMost: 2.9, Unit: "×"},
	} {
		assert.Equal(t, "the goal", r.goal(), want)
	}
}

func TestPartsAreChosenByNameOrGroup(t *testing.T) {
	var names []string
	for _, p := range assert.Must(parts.Choose([]string{"space", "guests", "grub"})) {
		names = append(names, p.Name)
	}
	assert.Equal(t, "the parts", strings.Join(names, " "), "clones installs grub equal-memory sources space")
	_, err := parts.Choose([]string{"clone"})
	assert.True(t, "a misspelt part is refused", err != nil)
}

func TestChartShowsOnlyWhatTheResultsHold(t *testing.T) {
	dir := t.TempDir()
	// record is a run of one part, and returns the chart that it leaves.
	record := func(cpu, part string, ours time.Duration) string {
		r := &results{}
		assert.OK(t, rig.LoadResults(dir, r))
		r.resetUnlessFrom(rig.Machine{CPU: cpu}, nil)
		r.replace(part, []row{diskTimeRow(part, 0, busy("baseline", 12*time.Second, 0), busy("ours", ours, 0))})
		assert.OK(t, r.save(dir))
		chart, _ := os.ReadFile(filepath.Join(dir, chartFile)) // absent until both fleets are measured
		return string(chart)
	}
	record("abacus", "clones", 24*time.Second)
	record("abacus", "installs", 3*time.Second)
	chart := record("abacus", "clones", 8*time.Second)
	for _, label := range []string{"12.0 s: baseline", "8.0 s: ours, 1.50×", "3.0 s: ours, 4.00×"} {
		assert.True(t, "the chart says "+label, strings.Contains(chart, label))
	}
	assert.Equal(t, "the chart after a run on another machine", record("slide rule", "clones", time.Second), "")
}

func TestLargePoolHasAChartOfItsOwn(t *testing.T) {
	dir, r := t.TempDir(), &results{Parts: map[string][]row{}}
	ours := busy("ours", 4*time.Second, 0)
	ours.PoolBytes = 160 << 30
	for _, part := range []string{"large-clones", "large-installs"} {
		r.replace(part, []row{diskTimeRow(part, 0, busy("baseline", 12*time.Second, 0), ours)})
	}
	assert.OK(t, r.save(dir))
	chart := string(assert.Must(os.ReadFile(filepath.Join(dir, largeChartFile))))
	for _, label := range []string{"holds 160 GiB", "4.0 s: ours, 3.00×", "Separate installs"} {
		assert.True(t, "the chart says "+label, strings.Contains(chart, label))
	}
}
