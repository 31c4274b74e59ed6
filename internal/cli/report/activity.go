package report

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"time"

	"vhost-dedup/internal/control"
	"vhost-dedup/internal/size"
)

// Rates is what a volume did in one interval.
type Rates struct {
	Name             string  `json:"name"`
	Attached         bool    `json:"attached"`
	Agent            bool    `json:"agent"`
	NBDConnections   int64   `json:"nbd_connections"`
	ReadIOPS         float64 `json:"read_iops"`
	WriteIOPS        float64 `json:"write_iops"`
	BytesPerSecond   float64 `json:"bytes_per_second"`
	ReadMeanSeconds  float64 `json:"read_mean_seconds"`
	WriteMeanSeconds float64 `json:"write_mean_seconds"`
	BlocksRead       int64   `json:"blocks_read"`
	BlocksBorrowed   int64   `json:"blocks_read_borrowed"`
	BlocksCached     int64   `json:"blocks_read_cached"`
	BlocksDisk       int64   `json:"blocks_read_disk"`
	BlocksShared     int64   `json:"blocks_read_shared"`
	BlocksSavedTotal int64   `json:"blocks_saved_total"` // written since the daemon started, and not stored
	MappedBlocks     int64   `json:"mapped_blocks"`
	control.Trouble
}

// Interval is one screen of "top": the pool now, and its volumes, busiest first.
type Interval struct {
	LogicalBlocks  int64   `json:"logical_blocks"`
	LazyBlocks     int64   `json:"lazy_blocks"`
	PhysicalBlocks int64   `json:"physical_blocks"`
	StoredBytes    int64   `json:"stored_bytes"`
	FreeBlocks     int64   `json:"free_blocks"`
	Volumes        []Rates `json:"volumes"`
}

// NewInterval compares two samples.
func NewInterval(before, now *control.Stats) Interval {
	interval := Interval{now.LogicalBlocks, now.LazyBlocks, now.PhysicalBlocks, now.StoredBytes, now.FreeBlocks, []Rates{}}
	for i, a := range now.Since(before) {
		total := &now.Volumes[i]
		interval.Volumes = append(interval.Volumes, Rates{
			Name: a.Name, Attached: a.Attached, Agent: a.Agent, NBDConnections: a.NBDConnections,
			ReadIOPS:         ratio(float64(a.Reads.Count), a.Seconds),
			WriteIOPS:        ratio(float64(a.Writes.Count), a.Seconds),
			BytesPerSecond:   ratio(float64(a.Reads.Bytes+a.Writes.Bytes), a.Seconds),
			ReadMeanSeconds:  ratio(a.Reads.Seconds, float64(a.Reads.Count)),
			WriteMeanSeconds: ratio(a.Writes.Seconds, float64(a.Writes.Count)),
			BlocksRead:       a.BlocksRead, BlocksBorrowed: a.BlocksReadBorrowed,
			BlocksCached: a.BlocksReadCached, BlocksDisk: a.BlocksReadDisk, BlocksShared: a.BlocksReadShared,
			BlocksSavedTotal: total.BlocksDeduplicated + total.BlocksZero, MappedBlocks: a.MappedBlocks, Trouble: a.Trouble,
		})
	}
	slices.SortStableFunc(interval.Volumes, func(a, b Rates) int {
		return cmp.Compare(b.rank(), a.rank())
	})
	return interval
}

// rank puts idle VMs before volumes that have none.
func (r Rates) rank() float64 {
	if !r.Attached {
		return -1
	}
	return r.ReadIOPS + r.WriteIOPS
}

func ratio(a, b float64) float64 {
	if b == 0 {
		return 0
	}
	return a / b
}

// Write prints the interval as a table that has its widest and least urgent column last.
func (i Interval) Write(w io.Writer) error {
	fmt.Fprintf(w, "%s logical, %s distinct, %s stored, %s free,\nsaved %s\n\n",
		blocks(i.LogicalBlocks), blocks(i.PhysicalBlocks), size.Format(i.StoredBytes), blocks(i.FreeBlocks),
		saving(control.NewSpace(i.LogicalBlocks+i.LazyBlocks, i.PhysicalBlocks, i.StoredBytes)))
	const mostTrouble = 5
	if troubled := troubleSummary(len(i.Volumes), mostTrouble, func(n int) (string, *control.Trouble) { return i.Volumes[n].Name, &i.Volumes[n].Trouble }); troubled != nil {
		if err := append(troubled, nil).write(w); err != nil {
			return err
		}
	}
	t := table{{"VOLUME", "VM", "R/S", "W/S", "MIB/S", "R-LAT", "W-LAT", "BORROWED", "CACHED", "DISK", "SAVED"}}
	for _, v := range i.Volumes {
		vm := yesNo(v.Attached)
		if v.Agent {
			vm = "agent"
		} else if v.NBDConnections > 0 {
			vm = "nbd"
		}
		t.add(v.Name, vm, fmt.Sprintf("%.0f", v.ReadIOPS), fmt.Sprintf("%.0f", v.WriteIOPS), fmt.Sprintf("%.1f", v.BytesPerSecond/(1<<20)),
			latency(v.ReadMeanSeconds), latency(v.WriteMeanSeconds),
			percent(v.BlocksBorrowed, v.BlocksRead), percent(v.BlocksCached, v.BlocksRead), percent(v.BlocksDisk+v.BlocksShared, v.BlocksRead),
			blocks(v.BlocksSavedTotal))
	}
	return t.write(w)
}

func latency(seconds float64) string {
	switch d := time.Duration(seconds * float64(time.Second)); {
	case d == 0:
		return "-"
	case d < time.Millisecond:
		return fmt.Sprintf("%.0fus", seconds*1e6)
	case d < time.Second:
		return fmt.Sprintf("%.1fms", seconds*1e3)
	default:
		return fmt.Sprintf("%.1fs", seconds)
	}
}
