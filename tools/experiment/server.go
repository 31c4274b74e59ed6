package experiment

import (
	"context"
	"fmt"

	"vhost-dedup/internal/testkit/guest"
	"vhost-dedup/internal/testkit/testbed"
	"vhost-dedup/tools/rig"
)

// Disk is a kind of storage under the servers.
type Disk string

// The kinds of disk.
const (
	SimulatedHDD Disk = "simulated-hdd"
	HostDisk     Disk = "host"
)

// Backend is a way to serve the data.
type Backend string

// The backends. Hints and Off are vhost-dedup with that --cache, and
// Defaults is vhost-dedup with no setting and no agent.
const (
	Defaults Backend = "auto"
	Hints    Backend = "hints"
	Off      Backend = "off"
	Peer     Backend = "qemu-storage-daemon"
)

const volume = "data"

// setup is a bed with a dataset in it.
type setup struct {
	*testbed.Bed
	data *Dataset
	disk Disk
	// storage holds the files that are read. It is apart from the sockets,
	// because the user's directory may have too long a path for those.
	storage *testbed.Bed
}

// withSetup calls run on a new setup.
func withSetup(ctx context.Context, disk Disk, dir string, size int64, percent int, run func(*setup) error) error {
	if err := guest.Prepare(ctx); err != nil {
		return err
	}
	return rig.WithBed(ctx, dir, func(storage *testbed.Bed) error {
		return rig.WithBed(ctx, "", func(bed *testbed.Bed) error {
			data, err := NewDataset(ctx, bed, size, percent)
			if err != nil {
				return err
			}
			return run(&setup{bed, data, disk, storage})
		})
	})
}

// server is one backend with its own copy of the dataset.
type server struct {
	socket string
	daemon *rig.Daemon  // nil for the peer
	slow   *testbed.HDD // nil on the host's disk
}

// copyImage puts the dataset's image on the disk and returns its path there.
func (s *setup) copyImage(ctx context.Context) (string, *testbed.HDD, error) {
	path := s.storage.Path("raw")
	// Either way nothing is left dirty. The simulated disk's file stays in the
	// page cache, as it does when the daemon fills it, so only the delay counts.
	cache := map[Disk]string{HostDisk: "none", SimulatedHDD: "writeback"}[s.disk]
	if err := rig.Command(ctx, "qemu-img", "convert", "-t", cache, "-f", "raw", s.data.Image, path); err != nil {
		return "", nil, err
	}
	return s.onDisk(ctx, path)
}

func (s *setup) onDisk(ctx context.Context, path string) (string, *testbed.HDD, error) {
	if s.disk == HostDisk {
		return path, nil, nil
	}
	slow, err := s.StartHDD(ctx, path)
	if err != nil {
		return "", nil, err
	}
	return slow.Path, slow, nil
}

func (s *setup) startPeer(ctx context.Context) (*server, error) {
	path, slow, err := s.copyImage(ctx)
	if err != nil {
		return nil, err
	}
	peer, err := s.StartPeer(ctx, path, "cache.direct=on,aio=io_uring")
	if err != nil {
		return nil, err
	}
	return &server{socket: peer.Socket, slow: slow}, nil
}

func (s *setup) startDaemon(ctx context.Context, flags ...string) (*server, error) {
	path := s.storage.Path("data")
	if s.disk == SimulatedHDD { // which cannot grow
		if err := testbed.SparseFile(path, s.data.imageSize+128<<20); err != nil {
			return nil, err
		}
	}
	path, slow, err := s.onDisk(ctx, path)
	if err != nil {
		return nil, err
	}
	started, err := s.StartDaemon(ctx, append(flags, "--data", path)...)
	if err != nil {
		return nil, err
	}
	daemon := &rig.Daemon{Daemon: started}
	return &server{socket: daemon.Socket(volume), daemon: daemon, slow: slow}, daemon.Volume(ctx, "import", volume, s.data.Image)
}

// emptyHostCache restarts the daemon, and waits until its guest is back.
func (s *server) emptyHostCache(ctx context.Context, vm *guest.VM, device string) error {
	if err := s.daemon.Restart(ctx); err != nil {
		return err
	}
	_, err := vm.Run(ctx, "sync /dev/"+device) // a flush, since a read would start read-ahead
	return err
}

const (
	startAgent = "vhost-dedup-agent >/dev/console 2>&1 &"
	stopAgent  = "killall vhost-dedup-agent; while pidof vhost-dedup-agent >/dev/null; do usleep 10000; done"
)

// Mount mounts a guest's disk and loads the files' metadata, but none of their data.
// Whether a disk gets an I/O scheduler by default depends on the guest's CPUs,
// so none does.
func Mount(ctx context.Context, vm *guest.VM, device string) error {
	_, err := vm.Run(ctx, fmt.Sprintf("echo none >/sys/block/%s/queue/scheduler; mount -o ro /dev/%[1]s /mnt; ls -l /mnt", device))
	return err
}

// Verify checks the files as the guest has them: in its cache, where they fit.
func (d *Dataset) Verify(ctx context.Context, vm *guest.VM) error {
	got, err := vm.Run(ctx, "cat /mnt/data* | crc32")
	if want := fmt.Sprintf("%08x", d.checksum); err == nil && got != want {
		return fmt.Errorf("the guest read wrong data: checksum %s, want %s", got, want)
	}
	return err
}
