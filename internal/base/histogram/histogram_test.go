package histogram

import (
	"reflect"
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
	before := h.Snapshot()
	for range 99 {
		h.Record(3)
	}
	h.Record(7)
	d := h.Sub(before)
	got := [...]int64{d.Count(), int64(d.Sum()), int64(d.Quantile(0.99)), int64(d.Quantile(1)), d.CountBelow(6)}
	if want := [...]int64{100, 304, 3, 7, 99}; got != want {
		t.Fatalf("count, sum, p99, maximum and count below 6 are %v, want %v", got, want)
	}
	if sum := d.Add(before); !reflect.DeepEqual(sum, h) {
		t.Fatal("Add does not undo Sub")
	}
}

func TestSnapshotAndOriginalPartAtTheNextObservation(t *testing.T) {
	var h Histogram
	h.Record(5)
	snapshot := h.Snapshot()
	h.Record(5)
	h.Record(5)
	if got := [...]int64{snapshot.CountBelow(5), h.CountBelow(5)}; got != [...]int64{1, 3} {
		t.Fatalf("the snapshot and the original count %v, want 1 and 3", got)
	}
	if n := testing.AllocsPerRun(10, func() { h.Record(5) }); n != 0 {
		t.Fatalf("an observation in a known bucket allocates %v times", n)
	}
}
