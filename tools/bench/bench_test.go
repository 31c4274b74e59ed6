package main

import (
	"bytes"
	"encoding/json"
	"math"
	"testing"
)

// runTiny runs the command at the least size and decodes its report.
func runTiny[T any](t *testing.T, args ...string) (report []T) {
	t.Helper()
	var out bytes.Buffer
	cmd := newCommand(&out)
	cmd.SetArgs(append(args, "--size=16M", "--rounds=1", "--duration=20ms", "--json"))
	if err := cmd.ExecuteContext(t.Context()); err != nil {
		t.Fatal(err)
	}
	if err := json.Unmarshal(out.Bytes(), &report); err != nil {
		t.Fatal(err)
	}
	return report
}

// This also holds the front end to a back end that others wrote.
func TestComparisonsMeasureWhatTheyClaim(t *testing.T) {
	results := runTiny[result](t, "--fio=false")
	if len(results) != len(comparisons) {
		t.Fatalf("got %d results, want %d", len(results), len(comparisons))
	}
	for i, r := range results {
		c := comparisons[i]
		if r.Ratio <= 0 || c.cached && r.Borrowed < 0.99 || math.Abs(r.Deduplicated-c.duplicates) > c.duplicates/3 {
			t.Errorf("%s: %+v", c, r)
		}
	}
}

func TestQuantiles(t *testing.T) {
	s := samples{40, 10, 30, 20}
	if s.median() != 25 || s.quantile(0) != 10 || s.quantile(1) != 40 || s.spread() != 0.6 {
		t.Errorf("median %v, from %v to %v, spread %v", s.median(), s.quantile(0), s.quantile(1), s.spread())
	}
}
