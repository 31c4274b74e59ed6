package rig

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/testbed"
)

func TestQuantiles(t *testing.T) {
	s := Samples{40, 10, 30, 20}
	assert.Equal(t, "least, median, most, spread", fmt.Sprint(s.Quantile(0), s.Median(), s.Quantile(1), s.Spread()), "10 25 40 0.6")
	assert.Equal(t, "the median of none", Samples{}.Median(), 0)
	assert.Equal(t, "shares", fmt.Sprint(Share(1, 4), Share(0, 0)), "0.25 0")
}

func TestPercentileIsARealRun(t *testing.T) {
	runs := []time.Duration{40, 10, 30, 20}
	for percent, want := range map[int]time.Duration{0: 10, 50: 30, 99: 40} {
		assert.Equal(t, fmt.Sprint("percentile ", percent), Percentile(runs, percent, time.Duration.Seconds), want)
	}
	assert.Equal(t, "the first run, afterwards", runs[0], 40)
}

func TestEachGoesFirstInTurn(t *testing.T) {
	order := ""
	for round := range 4 {
		assert.OK(t, InTurn(round, 3, func(i int) error { order += fmt.Sprint(i); return nil }))
	}
	assert.Equal(t, "the order", order, "012"+"120"+"201"+"012")
}

func TestPartsAreChosenByNameOrGroup(t *testing.T) {
	all := Parts[int]{{"a", "odd", 1}, {"b", "", 2}, {"c", "odd", 3}, {"d", "", 4}}
	assert.Equal(t, "the choice", assert.Must(all.Choose([]string{"d", "odd", "a"})).String(), "odd, a, c, d")
	assert.Equal(t, "parts of no names", len(assert.Must(all.Choose(nil))), 0)
	for _, name := range []string{"e", ""} {
		_, err := all.Choose([]string{name})
		assert.Equal(t, "the error", fmt.Sprint(err), fmt.Sprintf("there is no part %q; choose from odd, a, b, c, d", name))
	}
}

func TestTables(t *testing.T) {
	table := Table{"Name\tµs:"}
	table.Addf("a\t%.1f×", 12.34)
	table.Addf("longer\t")
	var out strings.Builder
	table.Markdown(&out, false)
	table.Markdown(&out, true)
	assert.OK(t, table[1:].Text(&out))
	assert.Equal(t, "the tables", out.String(), `
| Name | µs |
|---|---:|
| a | 12.3× |
| longer |  |

| Name   | µs    |
|--------|------:|
| a      | 12.3× |
| longer |       |
a       12.3×
longer  `+"\n")
}

func TestPollEndsAtItsLimitOrWithItsContext(t *testing.T) {
	never := func() (bool, error) { return false, nil }
	assert.Fails(t, Poll(t.Context(), "nothing", time.Millisecond, 5*time.Millisecond, never), ErrTimeout)
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	assert.Fails(t, Poll(ctx, "nothing", time.Hour, time.Hour, never), context.Canceled)
}

func TestBedIsRemovedAfterAFailure(t *testing.T) {
	dir, failure := t.TempDir(), errors.New("failure")
	assert.Fails(t, WithBed(t.Context(), dir, func(bed *testbed.Bed) error {
		return errors.Join(failure, testbed.SparseFile(bed.Path("disk"), MiB))
	}), failure)
	assert.Equal(t, "files left", len(assert.Must(os.ReadDir(dir))), 0)
}

func TestResultsComeBackUnlessDamaged(t *testing.T) {
	dir, saved, loaded := filepath.Join(t.TempDir(), "new"), Machine{CPU: "abacus"}, Machine{}
	assert.OK(t, LoadResults(dir, &loaded))
	assert.OK(t, errors.Join(SaveResults(dir, &saved), LoadResults(dir, &loaded)))
	assert.Equal(t, "the results", loaded, saved)
	assert.OK(t, os.Truncate(filepath.Join(dir, resultsFile), 5))
	assert.True(t, "damaged results are refused", LoadResults(dir, &loaded) != nil)
}

func TestProcessesAreSummed(t *testing.T) {
	self := os.Getpid()
	one, two := assert.Must(MemoryOf(self)), assert.Must(MemoryOf(self, self))
	assert.True(t, "the memory is plausible", MiB/2 < one.Private && one.Private < one.Peak && two.Peak > one.Peak*3/2)
	seconds, err := CPUSeconds(func() error {
		for start := assert.Must(cpuTime([]int{self})); assert.Must(cpuTime([]int{self}))-start < 10*time.Millisecond; {
		}
		return fs.ErrClosed
	}, self, self)
	assert.Fails(t, err, fs.ErrClosed)
	assert.True(t, "both count 10 ms", seconds >= 0.02)
}
