package testbed

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"time"

	"vhost-dedup/internal/child"
)

// SeekTime is what each read costs on a SlowDisk.
const SeekTime = 5 * time.Millisecond

// SlowDisk is a simulated HDD: a view of a file, of fixed size, that serves one
// request at a time and delays each read by SeekTime. Writes are not delayed.
type SlowDisk struct {
	Path string

	server *child.Process
}

// StartSlowDisk presents the file backing as a SlowDisk. It needs FUSE.
func (b *Bed) StartSlowDisk(ctx context.Context, backing string) (*SlowDisk, error) {
	mount, ready := b.Path("slow"), b.Path("slow.pid")
	if err := os.Mkdir(mount, 0o700); err != nil {
		return nil, err
	}
	disk := &SlowDisk{Path: filepath.Join(mount, "disk")}
	cmd := exec.Command("nbdfuse", "--pidfile", ready, disk.Path,
		"[", "nbdkit", "--exit-with-parent", "--filter=noparallel", "--filter=delay", "file", backing,
		fmt.Sprintf("rdelay=%dms", SeekTime.Milliseconds()), "serialize=all-requests", "]")
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGTERM} // lets it unmount
	var err error
	if disk.server, err = child.Start(cmd, b.Path("log")); err != nil {
		return nil, fmt.Errorf("testbed: simulated HDD: %w; scripts/setup.sh installs nbdfuse and nbdkit", err)
	}
	b.add(part{name: "simulated HDD", log: disk.server.Log, end: disk.Close})
	return disk, awaitFile(ctx, disk.server, ready)
}

// Close unmounts the disk, which nothing may be using. It can be repeated.
func (d *SlowDisk) Close() error {
	_ = d.server.Stop() // its status tells only that a signal ended it
	if _, err := os.Stat(d.Path); os.IsNotExist(err) {
		return nil
	}
	if out, err := exec.Command("fusermount3", "-uz", filepath.Dir(d.Path)).CombinedOutput(); err != nil {
		return fmt.Errorf("testbed: unmount the simulated HDD: %w: %s", err, out)
	}
	return nil
}
