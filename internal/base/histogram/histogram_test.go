package histogram

import (
	"testing"
	"time"
)

func TestEveryValueIsKeptWithinSevenPercent(t *testing.T) {
	for d := time.Duration(1); d < 10*time.Minute; d += d/50 + 1 {
		var h Histogram
		h.Record(d)
		if got := h.Quantile(0.5); (got - d).Abs() > d*7/100 {
			t.Fatalf("%v came back as %v", d, got)
		}
	}
}

func TestQuantilesOfAnInterval(t *testing.T) {
	var h Histogram
	h.Record(time.Hour)
	h.Record(-1)
	before := h
	for range 99 {
		h.Record(3)
	}
	h.Record(7)
	d := h.Sub(before)
	got := [...]int64{d.Count(), int64(d.Sum()), int64(d.Quantile(0.99)), int64(d.Quantile(1)), d.CountBelow(6)}
	if want := [...]int64{100, 304, 3, 7, 99}; got != want {
		t.Fatalf("count, sum, p99, maximum and count below 6 are %v, want %v", got, want)
	}
	if d.Add(before) != h {
		t.Fatal("Add does not undo Sub")
	}
}
