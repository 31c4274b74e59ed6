package main

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"time"

	"vhost-dedup/internal/testkit/frontend"
	"vhost-dedup/internal/testkit/pattern"
	"vhost-dedup/internal/testkit/workload"
)

// A comparison is one row of the table.
type comparison struct {
	name, title string
	goal        float64 // against the peer
	job         workload.Job
	// duplicates is the share of writes that repeat a stored block.
	duplicates float64
	// cached reads what another guest holds, and what the peer has in the
	// host's page cache.
	cached bool
}

func (c comparison) String() string { return c.name }

// Reads come first, while the volume is laid out as it was written.
var comparisons = []comparison{
	{name: "read32", title: "4 KiB random read, depth 32", goal: 1.5, job: workload.Job{Random: true, Depth: 32}},
	{name: "read1", title: "4 KiB random read, depth 1", goal: 1, job: workload.Job{Random: true, Depth: 1}},
	{name: "seqread", title: "1 MiB sequential read, depth 8", goal: 0.8, job: workload.Job{Blocks: workload.MiB, Depth: 8}},
	{name: "borrow", title: "4 KiB borrowed read, depth 32", goal: 2, job: workload.Job{Random: true, Depth: 32}, cached: true},
	{name: "seqwrite", title: "1 MiB sequential write, depth 8", goal: 0.9, job: workload.Job{Write: true, Blocks: workload.MiB, Depth: 8}},
	{name: "write32", title: "4 KiB random write, depth 32", goal: 2, job: workload.Job{Write: true, Random: true, Depth: 32}},
	{name: "flush1", title: "4 KiB write and flush, depth 1", goal: 0.7, job: workload.Job{Write: true, Random: true, Depth: 1, FlushEach: true}},
	{name: "dup32", title: "4 KiB random write, 90% duplicates", goal: 5, job: workload.Job{Write: true, Random: true, Depth: 32}, duplicates: 0.9},
}

// releaseGoal is every row's goal against an earlier release.
const releaseGoal = 0.95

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
	Name  string  `json:"name"`
	Title string  `json:"title"`
	Guest string  `json:"guest"`
	Goal  float64 `json:"goal"`
	Ours  series  `json:"ours"`
	Peer  series  `json:"peer"`
	Fio   series  `json:"fio"`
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

// A target is a server under test.
type target struct {
	volume *workload.Volume
	pid    int
	pool   *pool // nil unless it is vhost-dedup
}

// The kinds of guest. One that has a processor to itself polls a while for each
// completion. One on a busy host sleeps until its interrupt.
const (
	polling  = "polling"
	sleeping = "sleeping"
)

// rivals says what runs beside the daemon.
type rivals struct {
	peer, fio bool
	release   string // a commit, in place of qemu-storage-daemon
}

// A contest holds the servers, each with a full volume of unique blocks.
type contest struct {
	*rig
	ours, peer target // peer.volume is nil if it is left out
	peerFile   string
	fioFile    string // empty if fio is left out
}

func compare(r *rig, chosen []comparison, with rivals) error {
	c := &contest{rig: r}
	progress("filling %s for each server", r.size.String())
	if err := c.prepare(with); err != nil {
		return err
	}
	var results []result
	for _, row := range chosen {
		for _, guest := range r.guests {
			res, err := c.measure(row, guest)
			if err != nil {
				return fmt.Errorf("%s: %w", row.name, err)
			}
			if with.release != "" {
				res.Goal = releaseGoal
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

func (c *contest) filled(p *pool) (target, error) {
	v, err := p.createFull("bench", int64(c.size))
	return target{v, p.pid(), p}, err
}

func (c *contest) prepare(with rivals) error {
	p, err := c.startPool()
	if err != nil {
		return err
	}
	if c.ours, err = c.filled(p); err != nil {
		return err
	}
	if with.fio {
		c.fioFile = c.bed.Path("fio.raw")
		if _, err := c.fio("--rw=write", "--bs=1M", "--iodepth=8", "--direct=1", "--end_fsync=1"); err != nil {
			return err
		}
	}
	if with.release != "" {
		if p, _, err = c.startRelease(with.release); err == nil {
			c.peer, err = c.filled(p)
		}
		return err
	}
	if !with.peer {
		return nil
	}
	// The peer gets its best case: a file whose blocks are all written already.
	c.peerFile = c.bed.Path("peer.raw")
	if err := errors.Join(os.WriteFile(c.peerFile, nil, 0o600), os.Truncate(c.peerFile, int64(c.size))); err != nil {
		return err
	}
	if c.peer, err = c.startPeer("cache.direct=on", make([]pattern.ID, len(c.ours.volume.Blocks))); err != nil {
		return err
	}
	return c.peer.volume.Fill(nil)
}

func (c *contest) startPeer(cache string, blocks []pattern.ID) (target, error) {
	peer, err := c.bed.StartPeer(c.ctx, c.peerFile, cache+",aio=io_uring")
	if err != nil {
		return target{}, err
	}
	v, err := c.connect(peer.Socket, blocks)
	return target{volume: v, pid: peer.PID()}, err
}

func (c *contest) measure(row comparison, guest string) (res result, err error) {
	res = result{Name: row.name, Title: row.title, Guest: guest, Goal: row.goal}
	peer := c.peer
	if row.cached {
		for _, t := range []target{c.ours, peer} {
			if t.pool == nil {
				continue
			}
			var release func() error
			if release, err = t.lend(row); err != nil {
				return res, err
			}
			defer func() { err = errors.Join(err, release()) }()
		}
		if peer.volume != nil && peer.pool == nil {
			if peer, err = c.warmPeer(row); err != nil {
				return res, err
			}
			defer peer.volume.Close()
		}
	}
	before, err := c.ours.pool.stats()
	if err != nil {
		return res, err
	}
	poll := map[string]time.Duration{polling: c.poll, sleeping: 0}[guest]
	for _, t := range []target{c.ours, peer} {
		if t.volume != nil {
			t.volume.SetPoll(poll)
		}
	}
	rounds, repeated, err := calmRounds(c.rounds, func(n int) (round, error) { return c.round(row, peer, n) })
	if res.Repeated = repeated; err != nil {
		return res, err
	}
	res.add(rounds)
	after, err := c.ours.pool.stats()
	if err != nil {
		return res, err
	}
	res.Borrowed = share(after.BlocksReadBorrowed-before.BlocksReadBorrowed, after.BlocksRead-before.BlocksRead)
	res.Deduplicated = share(after.BlocksDeduplicated-before.BlocksDeduplicated, after.BlocksWritten-before.BlocksWritten)
	for _, t := range []target{c.ours, peer} {
		if row.job.Write && t.volume != nil {
			err = errors.Join(err, t.volume.Verify())
		}
	}
	return res, err
}

func share(part, whole int64) float64 { return float64(part) / float64(max(whole, 1)) }

// lend attaches a second guest that holds the working set in its page cache.
func (t target) lend(row comparison) (release func() error, err error) {
	if _, err := t.pool.Run(t.pool.rig.ctx, "volume", "clone", "bench", "lender"); err != nil {
		return nil, err
	}
	bytes := row.jobFor(t.volume).End * workload.BlockSize
	ram, err := frontend.NewRAM(bytes + minSize)
	if err != nil {
		return nil, err
	}
	lender, err := workload.Connect(t.pool.Socket("lender"), slices.Clone(t.volume.Blocks), frontend.Options{RAM: ram})
	if err != nil {
		return nil, err
	}
	release = func() error {
		defer ram.Close()
		return t.pool.remove("lender", lender)
	}
	return release, lender.Load(ram.Alloc(bytes))
}

// warmPeer starts a second peer that has the working set in the page cache.
func (c *contest) warmPeer(row comparison) (target, error) {
	t, err := c.startPeer("cache.direct=off", c.peer.volume.Blocks)
	if err != nil {
		return t, err
	}
	warm := t.volume.Bulk()
	warm.End = row.jobFor(t.volume).End
	_, err = t.volume.Run(warm)
	return t, err
}

func (c *contest) run(row comparison, t target, into *series) error {
	if t.volume == nil {
		return nil
	}
	before, err := cpuTime(t.pid)
	if err != nil {
		return err
	}
	rate, requests, err := c.rate(t.volume, row.jobFor(t.volume))
	if err != nil {
		return err
	}
	after, err := cpuTime(t.pid)
	into.Rate = append(into.Rate, rate)
	into.CPU = append(into.CPU, (after-before).Seconds()*1e6/float64(requests))
	return err
}
