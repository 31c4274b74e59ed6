// Package experiment measures reads of duplicate data in real guests, for the demo
// and for the thesis and fleet benchmarks.
package experiment

import (
	"context"
	"fmt"
	"maps"
	"runtime"
	"slices"
	"strconv"
	"time"

	"vhost-dedup/internal/testkit/guest"
	"vhost-dedup/tools/rig"
)

// MinSize is the least data that an experiment can read.
const MinSize = 1 << 20

// Plan is one run of the thesis's experiment: on ext4, from a cold cache, fio's
// jobs read every block once, buffered and in random order.
type Plan struct {
	Disk     Disk
	Dir      string // where the data is stored; empty for the temporary directory
	Size     int64
	Percent  int // of duplicates
	Backends []Backend
	Rounds   int
	// AtOnce gives each backend a guest of its own, and has all read at the
	// same time, so that a hiccup of the host falls on all alike. It suits
	// simulated disks, which share nothing. Otherwise one guest reads in turn.
	AtOnce bool
	// Starting is called before each measurement.
	Starting func(Backend)
}

// Point is the outcome of a Plan.
type Point struct {
	Disk         Disk  `json:"disk"`
	Percent      int   `json:"duplicate_percent"`
	Blocks       int64 `json:"blocks"`
	UniqueBlocks int64 `json:"unique_blocks"`
	// TrueShare is the share of blocks that equal an earlier one.
	TrueShare float64              `json:"true_duplicate_share"`
	Rounds    map[Backend][]Sample `json:"rounds"`
}

// Sample is one backend's pass over the data.
type Sample struct {
	IOPS           float64 `json:"iops"`
	MiBPerSecond   float64 `json:"mib_per_second"`
	P95Millis      float64 `json:"p95_ms"`
	DiskBlocks     int64   `json:"blocks_read_disk"`
	BorrowedBlocks int64   `json:"blocks_read_borrowed"`
	// DiskSeconds is the simulated HDD's busy time.
	DiskSeconds float64 `json:"disk_seconds,omitempty"`
	// LogicalBlocks and PhysicalBlocks are the pool's, filesystem included.
	LogicalBlocks  int64 `json:"logical_blocks,omitempty"`
	PhysicalBlocks int64 `json:"physical_blocks,omitempty"`
}

// Median returns the round of c with the median throughput.
func (p Point) Median(c Backend) Sample {
	return rig.Percentile(p.Rounds[c], 50, func(s Sample) float64 { return s.IOPS })
}

// Speedup returns the throughput of c as a multiple of base's.
func (p Point) Speedup(c, base Backend) float64 { return p.Median(c).IOPS / p.Median(base).IOPS }

// BusyShare returns for how much of c's pass the simulated HDD was at work.
func (p Point) BusyShare(c Backend) float64 {
	return p.Median(c).DiskSeconds * p.Median(c).IOPS / float64(p.Blocks)
}

// Ceiling returns the speedup if duplicates cost nothing, and all other reads
// the same as before.
func (p Point) Ceiling() float64 { return 1 / (1 - p.TrueShare) }

// Run carries out the plan.
func (plan Plan) Run(ctx context.Context) (Point, error) {
	point := Point{Disk: plan.Disk, Percent: plan.Percent, Rounds: map[Backend][]Sample{}}
	err := withSetup(ctx, plan.Disk, plan.Dir, plan.Size, plan.Percent, func(s *setup) error {
		point.Blocks, point.UniqueBlocks = s.data.blocks, s.data.unique
		point.TrueShare = 1 - float64(s.data.unique)/float64(s.data.blocks)
		perGuest := len(plan.Backends)
		if plan.AtOnce {
			perGuest = 1
		}
		var readers []*reader
		for backends := range slices.Chunk(plan.Backends, perGuest) {
			r, err := plan.start(ctx, s, backends)
			if err != nil {
				return err
			}
			readers = append(readers, r)
		}
		for round := range plan.Rounds {
			err := rig.Together(ctx, len(readers), func(ctx context.Context, i int) error { return plan.round(ctx, s, readers[i], round) })
			if err != nil {
				return err
			}
		}
		for _, r := range readers {
			maps.Copy(point.Rounds, r.samples)
		}
		return nil
	})
	return point, err
}

// reader is a guest with a disk from each of some backends.
type reader struct {
	vm       *guest.VM
	backends []Backend
	servers  []*server
	samples  map[Backend][]Sample
}

// round has r read each of its disks once. They take turns at going first.
func (plan Plan) round(ctx context.Context, s *setup, r *reader, round int) error {
	return rig.InTurn(round, len(r.servers), func(i int) error {
		backend := r.backends[i]
		plan.Starting(backend)
		sample, err := s.measure(ctx, r.vm, r.servers[i], "vd"+string(rune('a'+i)), backend)
		if err != nil {
			return fmt.Errorf("%s: %w", backend, err)
		}
		r.samples[backend] = append(r.samples[backend], sample)
		return nil
	})
}

// start starts the backends and their guest.
func (plan Plan) start(ctx context.Context, s *setup, backends []Backend) (*reader, error) {
	agent, err := s.AgentFiles()
	if err != nil {
		return nil, err
	}
	config := guest.Config{
		MemoryMiB: 512 + int(plan.Size>>20), // the data fits in its cache, as in the thesis
		CPUs:      guestCPUs(),
		Tools:     []guest.Tool{guest.Fio},
		Files:     agent,
	}
	servers := make([]*server, len(backends))
	for i, backend := range backends {
		if backend == Peer {
			servers[i], err = s.startPeer(ctx)
		} else {
			servers[i], err = s.startDaemon(ctx, "--cache", string(backend))
		}
		if err == nil && backend == Hints {
			config.Vsock, err = servers[i].daemon.StartBridge(ctx, volume)
		}
		if err != nil {
			return nil, err
		}
		config.Disks = append(config.Disks, servers[i].socket)
	}
	vm, err := s.Boot(ctx, config)
	if err != nil {
		return nil, err
	}
	// A guest's first use of a page costs the host a fault, and an emulator
	// must translate code when it first runs. Neither should fall on whichever
	// backend goes first.
	_, err = vm.Fio(ctx, "--name=warm --thread --filename=/tmp/warm --rw=randread --unlink=1", fmt.Sprint("--size=", plan.Size+32<<20), "--io_size=4M")
	return &reader{vm: vm, backends: backends, servers: servers, samples: map[Backend][]Sample{}}, err
}

// guestCPUs gives each job a CPU, as far as that leaves one for the server.
func guestCPUs() int { return max(1, min(Jobs, runtime.NumCPU()-1)) }

// measure has the guest read the dataset from device once, from a cold cache.
func (s *setup) measure(ctx context.Context, vm *guest.VM, srv *server, device string, c Backend) (Sample, error) {
	withAgent := c == Hints
	if err := Mount(ctx, vm, device); err != nil {
		return Sample{}, err
	}
	if c == Defaults { // mounting, and any earlier round, have filled it
		if err := srv.emptyHostCache(ctx, vm, device); err != nil {
			return Sample{}, err
		}
	}
	if withAgent {
		if _, err := vm.Run(ctx, startAgent); err != nil {
			return Sample{}, err
		}
		if err := srv.daemon.AwaitAgents(ctx, 1); err != nil {
			return Sample{}, err
		}
		time.Sleep(time.Second) // its first scan belongs to booting, not to reading
	}
	sample, err := s.read(ctx, vm, srv, device)
	if err != nil {
		return sample, err
	}
	// What the host's disk reads ahead is not among the daemon's DiskBlocks.
	if sample.DiskBlocks < s.data.unique && (c != Defaults || srv.slow != nil) {
		return sample, fmt.Errorf("%d blocks came from the disk but %d are unique: the cache was not cold", sample.DiskBlocks, s.data.unique)
	}
	if err := s.data.Verify(ctx, vm); err != nil {
		return sample, err
	}
	if withAgent { // the daemon forgets its hints, so the next round is cold too
		if _, err := vm.Run(ctx, stopAgent); err != nil {
			return sample, err
		}
		if err := srv.daemon.AwaitAgents(ctx, 0); err != nil {
			return sample, err
		}
	}
	_, err = vm.Run(ctx, "umount /mnt")
	return sample, err
}

func (s *setup) read(ctx context.Context, vm *guest.VM, srv *server, device string) (Sample, error) {
	before, err := srv.count(ctx, vm, device)
	if err != nil {
		return Sample{}, err
	}
	result, err := vm.Fio(ctx, "--name=read --readonly --directory=/mnt --filename_format='data$jobnum' --rw=randread --bs=4k",
		"--thread --disk_util=0", // threads, as in the thesis
		fmt.Sprintf("--numjobs=%d --size=%d", Jobs, s.data.blocks/Jobs*BlockSize))
	if err != nil {
		return Sample{}, err
	}
	after, err := srv.count(ctx, vm, device)
	if err != nil {
		return Sample{}, err
	}
	return Sample{
		IOPS:           result.Read.IOPS,
		MiBPerSecond:   result.Read.BytesPerSecond / (1 << 20),
		P95Millis:      result.Read.P95().Seconds() * 1000,
		DiskBlocks:     after.DiskBlocks - before.DiskBlocks,
		BorrowedBlocks: after.BorrowedBlocks - before.BorrowedBlocks,
		DiskSeconds:    after.DiskSeconds - before.DiskSeconds,
		LogicalBlocks:  after.LogicalBlocks,
		PhysicalBlocks: after.PhysicalBlocks,
	}, nil
}

// count returns a Sample that holds the running totals of blocks. A simulated
// disk counts its own reads. Otherwise the daemon does, or for the peer, which
// passes every read on, the guest.
func (s *server) count(ctx context.Context, vm *guest.VM, device string) (total Sample, err error) {
	if s.daemon != nil {
		stats, err := s.daemon.Stats(ctx)
		if err != nil {
			return total, err
		}
		total = Sample{
			DiskBlocks: stats.BlocksReadDisk, BorrowedBlocks: stats.BlocksReadBorrowed,
			LogicalBlocks: stats.LogicalBlocks, PhysicalBlocks: stats.PhysicalBlocks,
		}
	} else {
		blocks, err := vm.Run(ctx, "awk '{ print int($3 / 8) }' /sys/block/"+device+"/stat")
		if err != nil {
			return total, err
		}
		if total.DiskBlocks, err = strconv.ParseInt(blocks, 10, 64); err != nil {
			return total, err
		}
	}
	if s.slow != nil {
		reads, err := s.slow.Usage()
		if err != nil {
			return total, err
		}
		total.DiskBlocks, total.DiskSeconds = reads.BytesRead/BlockSize, reads.Busy.Seconds()
	}
	return total, nil
}
