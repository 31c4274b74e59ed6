package main

import (
	"strings"
	"testing"
	"time"

	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/tools/rig"
)

func TestRecordGivesRangesOverItsRuns(t *testing.T) {
	dir, same := t.TempDir(), setup{Size: minSize}
	for hour, ratio := range []float64{1.5, 0.9, 1.2} {
		r := assert.Must(loadRecord(dir, same))
		ours := series{Rate: rig.Samples{1, 100_000 * ratio, 1e9}, CPU: rig.Samples{5}}
		r.Runs = append(r.Runs, recordedRun{time.Unix(int64(hour)*3600, 0), []result{
			{Name: "read32", Guest: polling, Ours: ours, Ratio: ratio, CPURatio: ratio / 2},
			{Name: "read32", Guest: sleeping, Ours: ours, Ratio: 2},
		}})
		if err := rig.SaveResults(dir, r); err != nil {
			t.Fatal(err)
		}
	}
	var out strings.Builder
	assert.Must(loadRecord(dir, same)).print(&out)
	for _, want := range []string{
		"1970-01-01 00:00, 1970-01-01 01:00, 1970-01-01 02:00.",
		"| 4 KiB random read, depth 32 | **0.90–1.50×** | 2.00× | 90–150k | – | – |",
		"| 4 KiB random read, depth 32 | 0.45–0.75× | – | 5.0 µs | – |",
	} {
		assert.True(t, want+" is in\n"+out.String(), strings.Contains(out.String(), want))
	}
	assert.True(t, "workloads that never ran are left out", !strings.Contains(out.String(), "write"))

	_, err := loadRecord(dir, setup{Size: 2 * minSize})
	assert.True(t, "a run with another size is refused", err != nil && strings.Contains(err.Error(), "choose another directory"))
}
