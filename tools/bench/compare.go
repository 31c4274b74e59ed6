package main

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"time"

	"vhost-dedup/internal/testkit/pattern"
	"vhost-dedup/internal/testkit/workload"
	"vhost-dedup/tools/rig"
)

// A comparison is one row of the table.
type comparison struct {
	title string
	job   workload.Job
	// duplicates is the share of writes that repeat a stored block.
	duplicates float64
	// cached reads what another guest holds, and what the peer has in the
	// host's page cache.
	cached bool
	// queues each run the job at once; default 1.
	queues int
	// aged first overwrites the volume twice in random order.
	aged bool
	// slow is on a simulated disk whose reads take slowRead.
	slow bool
}

// Reads come first, while the volume is laid out as it was written.
var comparisons = rig.Parts[comparison]{
	{Name: "read32", Measure: comparison{title: "4 KiB random read, depth 32", job: workload.Job{Random: true, Depth: 32}}},
	{Name: "read1", Measure: comparison{title: "4 KiB random read, depth 1", job: workload.Job{Random: true, Depth: 1}}},
	{Name: "queues", Measure: comparison{title: "4 KiB random read, 2 queues of 32", job: workload.Job{Random: true, Depth: 32}, queues: 2}},
	{Name: "seqread", Measure: comparison{title: "1 MiB sequential read, depth 8", job: workload.Job{Blocks: workload.MiB, Depth: 8}}},
	{Name: "borrow", Measure: comparison{title: "4 KiB borrowed read, depth 32", job: workload.Job{Random: true, Depth: 32}, cached: true}},
	{Name: "seqwrite", Measure: comparison{title: "1 MiB sequential write, depth 8", job: workload.Job{Write: true, Blocks: workload.MiB, Depth: 8}}},
	{Name: "write32", Measure: comparison{title: "4 KiB random write, depth 32", job: workload.Job{Write: true, Random: true, Depth: 32}}},
	{Name: "flush1", Measure: comparison{title: "4 KiB write and flush, depth 1", job: workload.Job{Write: true, Random: true, Depth: 1, FlushEach: true}}},
	{Name: "dup32", Measure: comparison{title: "4 KiB random write, 90% duplicates", job: workload.Job{Write: true, Random: true, Depth: 32}, duplicates: 0.9}},
	{Name: "aged32", Measure: comparison{title: "4 KiB random write, aged pool", job: workload.Job{Write: true, Random: true, Depth: 32}, aged: true}},
	{Name: "slow3", Measure: comparison{title: "4 KiB random read, depth 3, 1 ms disk", job: workload.Job{Random: true, Depth: 3}, slow: true}},
}

const (
	benchName = "bench"
	slowRead  = time.Millisecond
)

// maxCachedBytes is the working set of the cached comparison: far beyond any
// processor cache, and small enough for any host.
const maxCachedBytes = 512 << 20

// jobFor fits the job to a volume. Duplicates go to its upper half and repeat
// blocks from all over its lower half, which stays as it is.
func (c comparison) jobFor(v *workload.Volume) workload.Job {
	j := c.job
	if c.cached {
		j.End = min(len(v.Blocks), maxCachedBytes/workload.BlockSize)
	}
	if c.duplicates > 0 {
		j.Start = len(v.Blocks) / 2
		j.Content = func(int) pattern.ID {
			if rand.Float64() < c.duplicates {
				return v.Blocks[rand.IntN(j.Start)]
			}
			return pattern.New()
		}
	}
	return j
}

// A result is a comparison's measurements.
type result struct {
	Name  string `json:"name"`
	Title string `json:"title"`
	Guest string `json:"guest"`
	Ours  series `json:"ours"`
	Peer  series `json:"peer"`
	Fio   series `json:"fio"`
	// Ratio is the median of the rounds' own; 0 without the peer.
	Ratio float64 `json:"ratio"`
	// CPURatio is the same for processor time.
	CPURatio float64 `json:"cpu_ratio"`
	// The shares of our blocks, by the daemon's own count.
	Borrowed     float64 `json:"borrowed"`
	Deduplicated float64 `json:"deduplicated"`
	// Stolen is the share of processor time that a hypervisor withheld in the worst round that counts.
	Stolen float64 `json:"stolen"`
	// Repeated counts the rounds that do not, since too much was.
	Repeated int `json:"repeated_rounds"`
}

type series struct {
	Rate rig.Samples `json:"requests_per_second"`
	CPU  rig.Samples `json:"cpu_microseconds_per_request,omitempty"`
}

// The kinds of guest. One that has a processor to itself polls a while for each
// completion. One on a busy host sleeps until its interrupt.
const (
	polling  = "polling"
	sleeping = "sleeping"
)

func (b *bench) compare(chosen rig.Parts[comparison], with baselines) (err error) {
	var past *record
	if b.record != "" {
		now := setup{rig.ThisMachine(b.ctx), int64(b.size), b.duration, b.poll, strings.Join(b.serveFlags, " "), with.release}
		if past, err = loadRecord(b.record, now); err != nil {
			return err
		}
	}
	run := recordedRun{Began: time.Now()}
	if run.Results, err = b.measureAll(chosen, with); err != nil {
		return err
	}
	if b.json {
		err = printJSON(b.out, run.Results)
	} else {
		err = printTable(b.out, run.Results)
	}
	if past == nil {
		return err
	}
	if past.Runs = append(past.Runs, run); !b.json {
		past.print(b.out)
	}
	return errors.Join(err, rig.SaveResults(b.record, past))
}

func (b *bench) measureAll(chosen rig.Parts[comparison], with baselines) (results []result, err error) {
	var c *targets
	for _, part := range chosen {
		row := part.Measure
		if c == nil || c.slow != row.slow {
			c = &targets{bench: b, slow: row.slow}
			progress("filling %s for each server", b.size.String())
			if err := c.prepare(with); err != nil {
				return nil, err
			}
		}
		if row.aged {
			if err := c.age(); err != nil {
				return nil, err
			}
		}
		for _, guest := range b.guests {
			res, err := c.measure(row, guest)
			if res.Name = part.Name; err != nil {
				return nil, fmt.Errorf("%s: %w", part.Name, err)
			}
			progress("%-9s %-9s ours %s, peer %s", part.Name, guest, res.Ours.rate(), res.Peer.rate())
			results = append(results, res)
		}
	}
	return results, nil
}
