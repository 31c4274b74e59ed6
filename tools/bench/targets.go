package main

import (
	"errors"
	"slices"
	"time"

	"vhost-dedup/internal/testkit/frontend"
	"vhost-dedup/internal/testkit/pattern"
	"vhost-dedup/internal/testkit/testbed"
	"vhost-dedup/internal/testkit/workload"
	"vhost-dedup/tools/rig"
)

// A target is a server under test.
type target struct {
	volume *workload.Volume
	pid    int
	pool   *pool // nil unless it is vhost-dedup
}

// baselines say what runs beside the daemon.
type baselines struct {
	peer, fio bool
	release   string // a commit, in place of qemu-storage-daemon
}

// targets are the servers, each with a full volume of unique blocks.
type targets struct {
	*bench
	slow       bool   // their data is on simulated disks
	ours, peer target // peer.volume is nil if it is left out
	peerFile   string
	fioFile    string // empty if fio is left out
}

func (c *targets) filled(p *pool) (target, error) {
	v, err := p.createFull(benchName, int64(c.size))
	return target{v, p.PID(), p}, err
}

// newFile returns an empty file of the volume's size, with some room to spare.
func (c *targets) newFile(name string, spare int64) (string, error) {
	path := c.bed.Path(name)
	if err := testbed.SparseFile(path, int64(c.size)+spare); err != nil || !c.slow {
		return path, err
	}
	disk, err := c.bed.StartSlowDisk(c.ctx, path, slowRead)
	if err != nil {
		return "", err
	}
	return disk.Path, nil
}

func (c *targets) dataFlags() ([]string, error) {
	if !c.slow {
		return nil, nil
	}
	data, err := c.newFile("data", int64(c.size)+minSize)
	return []string{"--data", data}, err
}

func (c *targets) prepare(with baselines) error {
	flags, err := c.dataFlags()
	if err != nil {
		return err
	}
	p, err := c.startPool(flags...)
	if err != nil {
		return err
	}
	if c.ours, err = c.filled(p); err != nil {
		return err
	}
	if with.fio && !c.slow {
		c.fioFile = c.bed.Path("fio.raw")
		if _, err := c.fio("--rw=write", "--bs=1M", "--iodepth=8", "--direct=1", "--end_fsync=1"); err != nil {
			return err
		}
	}
	if with.release != "" {
		if flags, err = c.dataFlags(); err != nil {
			return err
		}
		if p, _, err = c.startRelease(with.release, flags...); err == nil {
			c.peer, err = c.filled(p)
		}
		return err
	}
	if !with.peer {
		return nil
	}
	// The peer gets its best case: a file whose blocks are all written already.
	if c.peerFile, err = c.newFile("peer.raw", 0); err != nil {
		return err
	}
	if c.peer, err = c.startPeer("cache.direct=on", make([]pattern.ID, len(c.ours.volume.Blocks))); err != nil {
		return err
	}
	return c.peer.volume.Fill(nil)
}

func (c *targets) startPeer(cache string, blocks []pattern.ID) (target, error) {
	peer, err := c.bed.StartPeer(c.ctx, c.peerFile, cache+",aio=io_uring")
	if err != nil {
		return target{}, err
	}
	v, err := c.connect(peer.Socket, blocks)
	return target{volume: v, pid: peer.PID()}, err
}

func (c *targets) age() (err error) {
	for _, t := range []target{c.ours, c.peer} {
		if t.volume != nil {
			err = errors.Join(err, rig.Age(c.ctx, t.volume, 2), t.volume.Flush())
		}
	}
	return err
}

func (c *targets) measure(row comparison, guest string) (res result, err error) {
	res = result{Title: row.title, Guest: guest}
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
			if err := t.warm(row); err != nil {
				return res, err
			}
		}
		if peer.volume != nil && peer.pool == nil {
			if peer, err = c.warmPeer(row); err != nil {
				return res, err
			}
			defer peer.volume.Close()
		}
	}
	before, err := c.ours.pool.Stats(c.ctx)
	if err != nil {
		return res, err
	}
	poll := map[string]time.Duration{polling: c.poll, sleeping: 0}[guest]
	for _, t := range []target{c.ours, peer} {
		if t.volume != nil {
			t.volume.SetPoll(poll)
		}
	}
	withFio := guest == c.guests[0] // fio has no guest, so once is enough
	rounds, repeated, err := undisturbedRounds(c.rounds, func(n int) (round, error) { return c.round(row, peer, withFio, n) })
	if res.Repeated = repeated; err != nil {
		return res, err
	}
	res.add(rounds)
	after, err := c.ours.pool.Stats(c.ctx)
	if err != nil {
		return res, err
	}
	res.Borrowed = rig.Share(after.BlocksReadBorrowed-before.BlocksReadBorrowed, after.BlocksRead-before.BlocksRead)
	res.Deduplicated = rig.Share(after.BlocksDeduplicated-before.BlocksDeduplicated, after.BlocksWritten-before.BlocksWritten)
	for _, t := range []target{c.ours, peer} {
		if row.job.Write && t.volume != nil {
			err = errors.Join(err, t.volume.Verify())
		}
	}
	return res, err
}

// lend attaches a second guest that holds the working set in its page cache.
func (t target) lend(row comparison) (release func() error, err error) {
	if err := t.pool.Volume(t.pool.bench.ctx, "clone", benchName, "lender"); err != nil {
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
func (c *targets) warmPeer(row comparison) (target, error) {
	t, err := c.startPeer("cache.direct=off", c.peer.volume.Blocks)
	if err != nil {
		return t, err
	}
	return t, t.warm(row)
}

// warm reads the working set once, so that no round pays for first touches.
func (t target) warm(row comparison) error {
	j := t.volume.Bulk()
	j.End = row.jobFor(t.volume).End
	_, err := t.volume.Run(j)
	return err
}

func (c *targets) run(row comparison, t target, into *series) error {
	if t.volume == nil {
		return nil
	}
	var requests int
	cpu, err := rig.CPUSeconds(func() (err error) {
		var rate float64
		rate, requests, err = c.rateOn(t.volume, max(row.queues, 1), row.jobFor(t.volume))
		into.Rate = append(into.Rate, rate)
		return err
	}, t.pid)
	into.CPU = append(into.CPU, cpu*1e6/float64(requests))
	return err
}
