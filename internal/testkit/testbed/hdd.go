package testbed

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"syscall"
	"time"

	"vhost-dedup/internal/testkit/buildcache"
	"vhost-dedup/internal/testkit/child"
	"vhost-dedup/internal/testkit/hdd"
)

// HDD is a simulated disk that seeks. It lasts until the bed is closed.
type HDD struct {
	*hdd.Client
	// Path is the disk as a file of fixed size, or the root of its filesystem.
	Path string
}

// CheckHDD reports why this host cannot simulate an HDD, if it cannot.
func CheckHDD() error {
	fuse, err := os.OpenFile("/dev/fuse", os.O_RDWR, 0)
	if err != nil {
		return fmt.Errorf("it needs FUSE: %w", err)
	}
	return fuse.Close()
}

// SparseFile makes a file of size bytes that takes no space yet.
func SparseFile(path string, size int64) error {
	return errors.Join(os.WriteFile(path, nil, 0o600), os.Truncate(path, size))
}

// StartHDD presents the file backing as a simulated HDD. It needs no root.
func (b *Bed) StartHDD(ctx context.Context, backing string) (*HDD, error) {
	return b.startHDD(ctx, hdd.Home.File, backing)
}

// StartSlowDisk is StartHDD for a disk that does not seek, and takes this long over each read.
func (b *Bed) StartSlowDisk(ctx context.Context, backing string, readTime time.Duration) (*HDD, error) {
	return b.startHDD(ctx, hdd.Home.File, "-read-time", readTime.String(), backing)
}

// StartExt4HDD mounts an empty ext4 of size bytes on a simulated HDD.
func (b *Bed) StartExt4HDD(ctx context.Context, size int64) (*HDD, error) {
	if os.Geteuid() != 0 {
		return nil, errors.New("testbed: ext4 on the simulated HDD needs root, for a loop device and a mount")
	}
	backing := b.Path("platters")
	if err := SparseFile(backing, size); err != nil {
		return nil, err
	}
	return b.startHDD(ctx, hdd.Home.Filesystem, "-ext4", backing)
}

func (b *Bed) startHDD(ctx context.Context, path func(hdd.Home) string, args ...string) (*HDD, error) {
	if err := CheckHDD(); err != nil {
		return nil, fmt.Errorf("testbed: simulated HDD: %w", err)
	}
	home := hdd.Home(b.Path("hdd"))
	var server *child.Process
	err := buildcache.Locked("simulated-hdd", func(program string) error {
		out, err := exec.CommandContext(ctx, "go", "build", "-buildvcs=false", "-o", program, "vhost-dedup/internal/testkit/hdd/serve").CombinedOutput()
		if err != nil {
			return fmt.Errorf("go build: %w\n%s", err, out)
		}
		cmd := exec.Command(program, append(args, string(home))...)
		cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGTERM} // lets it unmount
		server, err = child.Start(cmd, b.Path("log"))
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("testbed: simulated HDD: %w", err)
	}
	b.add(part{name: "simulated HDD", log: server.Log, end: func() error {
		if err := server.Stop(); err != nil {
			return fmt.Errorf("testbed: stop the simulated HDD: %w\n%s", err, server.Log())
		}
		return nil
	}})
	ctx, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	disk := &HDD{Path: path(home)}
	if err := server.Await(ctx, func() bool { disk.Client, err = hdd.Dial(home); return err == nil }); err != nil {
		return nil, err
	}
	b.add(part{log: func() string { return "" }, end: disk.Close})
	return disk, nil
}
