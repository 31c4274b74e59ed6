package report

import (
	"strings"
	"testing"
	"time"

	"vhost-dedup/internal/control"
)

func TestGuestsPathsStayText(t *testing.T) {
	var out strings.Builder
	err := Files(&out, []control.File{{Path: "/usr/lib/naïve name"}, {Path: "/\x1b[2J\n\t\xff\u202e"}, {Device: 254<<20 | 1, Inode: 12}})
	if err != nil {
		t.Fatal(err)
	}
	for _, want := range []string{" /usr/lib/naïve name\n", ` "/\x1b[2J\n\t\xff\u202e"`, "(inode 12 on device 254:1)"} {
		if !strings.Contains(out.String(), want) {
			t.Errorf("%q is missing from %q", want, out.String())
		}
	}
}

func TestIntervalSurvivesARestartAndANewVolume(t *testing.T) {
	sample := func(started int64, uptime float64, serial string, reads int64) *control.Stats {
		return &control.Stats{Started: time.Unix(started, 0), UptimeSeconds: uptime, Volumes: []control.VolumeStats{
			{Volume: control.Volume{Name: "a", Serial: serial}, Reads: control.Requests{Count: reads}},
		}}
	}
	before := sample(1, 10, "first", 1000)
	for what, now := range map[string]*control.Stats{
		"steady":           sample(1, 12, "first", 1100),
		"daemon restarted": sample(2, 20, "first", 1000),
		"volume replaced":  sample(1, 12, "second", 100),
	} {
		if got := NewInterval(before, now).Volumes[0].ReadIOPS; got != 50 {
			t.Errorf("%s: %v IOPS, want 50", what, got)
		}
	}
}

func TestSavingIsOfAllThatThePoolHolds(t *testing.T) {
	const mib = 1 << 20
	for want, stats := range map[string]control.Stats{
		"17 MiB (14.5%)": {LogicalBlocks: 152, PhysicalBlocks: 117 * 256, StoredBytes: 100 * mib}, // the rest is a base's
		"20 MiB (20.0%)": {LazyBlocks: 100 * 256, PhysicalBlocks: 90 * 256, StoredBytes: 80 * mib},
	} {
		if got := saving(stats.Space()); !strings.HasPrefix(got, want) {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
