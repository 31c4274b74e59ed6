package experiment

import (
	"context"
	"fmt"

	"vhost-dedup/internal/testkit/guest"
	"vhost-dedup/internal/testkit/testbed"
	"vhost-dedup/tools/rig"
)

const (
	// FleetGuests is the number of guests in a Fleet.
	FleetGuests = 4
	// FleetDataMiB is the size of the data that they all read.
	FleetDataMiB = 240
	// MinGuestMiB is the least RAM in which a guest can unpack and run fio.
	MinGuestMiB = 320
	// daemonMiB is the part of the memory budget set aside for the daemon and
	// the bridges. What they really use is measured.
	daemonMiB = 64
)

// Fleet compares, at equal host memory, two ways to run guests that share a
// base image on the simulated HDD.
//
// With qcow2 overlays each guest has GuestMiB, and the host's page cache may
// hold the whole base. With vhost-dedup the memory of that cache goes to the
// daemon and the guests instead, and the daemon only borrows.
type Fleet struct {
	GuestMiB int         `json:"guest_mib"`
	Overlays FleetSample `json:"qcow2_overlays"`
	Dedup    FleetSample `json:"vhost_dedup"`
}

// FleetSample is how one way fared.
type FleetSample struct {
	GuestMiB int `json:"guest_mib"`
	// CacheMiB is what the host held besides the guests' RAM: the base in its
	// page cache, or the private memory of the daemon and the bridges.
	CacheMiB int       `json:"host_cache_mib"`
	Cold     FleetPass `json:"cold"` // each guest reads all the data once
	Warm     FleetPass `json:"warm"` // and then goes on reading at random
}

// HostMiB returns all the memory that the guests' data could occupy.
func (s FleetSample) HostMiB() int { return FleetGuests*s.GuestMiB + s.CacheMiB }

// FleetPass sums up the guests' reads.
type FleetPass struct {
	MiBPerSecond float64 `json:"mib_per_second"`
	DiskMiB      float64 `json:"mib_read_disk"`
	DiskRequests int64   `json:"disk_requests"`
}

// RunFleet measures both ways.
func RunFleet(ctx context.Context, guestMiB int) (Fleet, error) {
	fleet := Fleet{GuestMiB: guestMiB}
	fleet.Overlays.GuestMiB = guestMiB
	fleet.Dedup.GuestMiB = guestMiB + (FleetDataMiB-daemonMiB)/FleetGuests
	err := withSetup(ctx, SimulatedHDD, "", FleetDataMiB<<20, 0, func(s *setup) error { return s.runOverlays(ctx, &fleet.Overlays) })
	if err == nil {
		err = withSetup(ctx, SimulatedHDD, "", FleetDataMiB<<20, 0, func(s *setup) error { return s.runClones(ctx, &fleet.Dedup) })
	}
	return fleet, err
}

func (s *setup) runOverlays(ctx context.Context, sample *FleetSample) error {
	base, slow, err := s.copyImage(ctx)
	if err != nil {
		return err
	}
	vms, err := s.bootFleet(ctx, sample.GuestMiB, func(name string, c *guest.Config) error {
		overlay := s.Path(name + ".qcow2")
		c.Args = []string{"-drive", "if=virtio,format=qcow2,cache=writeback,file=" + overlay}
		return rig.Command(ctx, "qemu-img", "create", "-f", "qcow2", "-F", "raw", "-b", base, overlay)
	})
	if err != nil {
		return err
	}
	if err := s.readFleet(ctx, vms, slow, sample); err != nil {
		return err
	}
	// Nothing limits the host's cache, so it still holds all that it read.
	reads, err := slow.Usage()
	sample.CacheMiB = int(reads.BytesRead >> 20)
	return err
}

func (s *setup) runClones(ctx context.Context, sample *FleetSample) error {
	srv, err := s.startDaemon(ctx, "--memory", "32M", "--host-cache", "0")
	if err != nil {
		return err
	}
	agent, err := s.AgentFiles()
	if err != nil {
		return err
	}
	vms, err := s.bootFleet(ctx, sample.GuestMiB, func(name string, c *guest.Config) (err error) {
		if err := srv.daemon.Volume(ctx, "clone", volume, name); err != nil {
			return err
		}
		c.Disks, c.Files = []string{srv.daemon.Socket(name)}, agent
		c.Vsock, err = srv.daemon.StartBridge(ctx, name)
		return err
	})
	if err != nil {
		return err
	}
	for _, vm := range vms {
		if _, err := vm.Run(ctx, startAgent); err != nil {
			return err
		}
	}
	if err := srv.daemon.AwaitAgents(ctx, FleetGuests); err != nil {
		return err
	}
	if err := s.readFleet(ctx, vms, srv.slow, sample); err != nil {
		return err
	}
	memory, err := rig.MemoryOf(srv.daemon.PIDs()...)
	sample.CacheMiB = int(memory.Private / rig.MiB)
	return err
}

// bootFleet boots the guests, each with the disk that attach gives it mounted.
func (s *setup) bootFleet(ctx context.Context, memoryMiB int, attach func(name string, c *guest.Config) error) ([]*guest.VM, error) {
	vms := make([]*guest.VM, FleetGuests)
	for i := range vms {
		config := guest.Config{MemoryMiB: memoryMiB, Tools: []guest.Tool{guest.Fio}}
		err := attach(fmt.Sprint("guest", i), &config)
		if err != nil {
			return nil, err
		}
		if vms[i], err = s.Boot(ctx, config); err != nil {
			return nil, err
		}
		if err := Mount(ctx, vms[i], "vda"); err != nil {
			return nil, err
		}
	}
	return vms, nil
}

func (s *setup) readFleet(ctx context.Context, vms []*guest.VM, slow *testbed.HDD, sample *FleetSample) (err error) {
	if sample.Cold, err = fleetPass(ctx, vms, slow, ColdPass); err != nil {
		return err
	}
	if sample.Warm, err = fleetPass(ctx, vms, slow, WarmPass); err != nil {
		return err
	}
	return s.data.Verify(ctx, vms[0])
}

func fleetPass(ctx context.Context, vms []*guest.VM, slow *testbed.HDD, pass Pass) (FleetPass, error) {
	before, err := slow.Usage()
	if err != nil {
		return FleetPass{}, err
	}
	speed, err := pass.Read(ctx, vms)
	if err != nil {
		return FleetPass{}, err
	}
	after, err := slow.Usage()
	return FleetPass{speed, float64(after.BytesRead-before.BytesRead) / (1 << 20), after.Reads - before.Reads}, err
}

// A Pass is a way to read a mounted Dataset of FleetDataMiB, as fio's options.
type Pass string

// The cold pass reads all the data once, and the warm one goes on at random.
const (
	ColdPass Pass = ""
	WarmPass Pass = "--time_based --runtime=15 --norandommap"
)

// Read has all guests read at once, each in an order of its own, and returns
// the sum of their MiB a second.
func (p Pass) Read(ctx context.Context, vms []*guest.VM) (float64, error) {
	results := make([]guest.FioResult, len(vms))
	err := rig.Together(ctx, len(vms), func(ctx context.Context, i int) (err error) {
		results[i], err = vms[i].Fio(ctx, "--name=read --readonly --directory=/mnt --filename_format='data$filenum'",
			"--rw=randread --bs=64k --invalidate=0 --file_service_type=random", string(p),
			fmt.Sprintf("--nrfiles=%d --size=%dM --randseed=%d", Jobs, FleetDataMiB, i+1))
		return err
	})
	total := 0.0
	for _, result := range results {
		total += result.Read.BytesPerSecond / (1 << 20)
	}
	return total, err
}
