package main

import (
	"fmt"
	"math/rand/v2"
	"time"

	"vhost-dedup/internal/testkit/pattern"
	"vhost-dedup/internal/testkit/workload"
)

// A comparison is one row of the table.
type comparison struct {
	name, title string
	job         workload.Job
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

func (c comparison) String() string { return c.name }

// Reads come first, while the volume is laid out as it was written.
var comparisons = []comparison{
	{name: "read32", title: "4 KiB random read, depth 32", job: workload.Job{Random: true, Depth: 32}},
	{name: "read1", title: "4 KiB random read, depth 1", job: workload.Job{Random: true, Depth: 1}},
	{name: "queues", title: "4 KiB random read, 2 queues of 32", job: workload.Job{Random: true, Depth: 32}, queues: 2},
	{name: "seqread", title: "1 MiB sequential read, depth 8", job: workload.Job{Blocks: workload.MiB, Depth: 8}},
	{name: "borrow", title: "4 KiB borrowed read, depth 32", job: workload.Job{Random: true, Depth: 32}, cached: true},
	{name: "seqwrite", title: "1 MiB sequential write, depth 8", job: workload.Job{Write: true, Blocks: workload.MiB, Depth: 8}},
	{name: "write32", title: "4 KiB random write, depth 32", job: workload.Job{Write: true, Random: true, Depth: 32}},
	{name: "flush1", title: "4 KiB write and flush, depth 1", job: workload.Job{Write: true, Random: true, Depth: 1, FlushEach: true}},
	{name: "dup32", title: "4 KiB random write, 90% duplicates", job: workload.Job{Write: true, Random: true, Depth: 32}, duplicates: 0.9},
	{name: "aged32", title: "4 KiB random write, aged pool", job: workload.Job{Write: true, Random: true, Depth: 32}, aged: true},
	{name: "slow3", title: "4 KiB random read, depth 3, 1 ms disk", job: workload.Job{Random: true, Depth: 3}, slow: true},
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
	// The shares of our blocks, by the daemon's own count.
	Borrowed     float64 `json:"borrowed"`
	Deduplicated float64 `json:"deduplicated"`
	// Stolen is the share of processor time that a hypervisor withheld in the worst round that counts.
	Stolen float64 `json:"stolen"`
	// Repeated counts the rounds that do not, since too much was.
	Repeated int `json:"repeated_rounds"`
}

type series struct {
	Rate samples `json:"requests_per_second"`
	CPU  samples `json:"cpu_microseconds_per_request,omitempty"`
}

// The kinds of guest. One that has a processor to itself polls a while for each
// completion. One on a busy host sleeps until its interrupt.
const (
	polling  = "polling"
	sleeping = "sleeping"
)

func compare(r *rig, chosen []comparison, with rivals) error {
	var c *contest
	var results []result
	for _, row := range chosen {
		if c == nil || c.slow != row.slow {
			c = &contest{rig: r, slow: row.slow}
			progress("filling %s for each server", r.size.String())
			if err := c.prepare(with); err != nil {
				return err
			}
		}
		if row.aged {
			if err := c.age(); err != nil {
				return err
			}
		}
		for _, guest := range r.guests {
			res, err := c.measure(row, guest)
			if err != nil {
				return fmt.Errorf("%s: %w", row.name, err)
			}
			progress("%-9s %-9s ours %s, peer %s", row.name, guest, res.Ours.rate(), res.Peer.rate())
			results = append(results, res)
		}
	}
	if r.json {
		return printJSON(r.out, results)
	}
	return printTable(r.out, results)
}
