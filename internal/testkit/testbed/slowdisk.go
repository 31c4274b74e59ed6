package testbed

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"syscall"
	"time"

	"vhost-dedup/internal/testkit/child"
)

// SeekTime is what each read costs on a SlowDisk.
const SeekTime = 5 * time.Millisecond

// SlowDisk is a simulated HDD: a view of a file, of fixed size, that serves one
// request at a time and delays each read by SeekTime. Writes are not delayed.
type SlowDisk struct {
	Path string

	server   *child.Process
	requests string // nbdkit's log of them
}

// CheckSlowDisk reports why this host cannot simulate an HDD, if it cannot.
func CheckSlowDisk() error {
	fuse, err := os.OpenFile("/dev/fuse", os.O_RDWR, 0)
	if err != nil {
		return fmt.Errorf("it needs FUSE: %w", err)
	}
	return fuse.Close()
}

// StartSlowDisk presents the file backing as a SlowDisk.
func (b *Bed) StartSlowDisk(ctx context.Context, backing string) (*SlowDisk, error) {
	if err := CheckSlowDisk(); err != nil {
		return nil, fmt.Errorf("testbed: simulated HDD: %w", err)
	}
	mount, ready := b.Path("slow"), b.Path("slow.pid")
	if err := os.Mkdir(mount, 0o700); err != nil {
		return nil, err
	}
	disk := &SlowDisk{Path: filepath.Join(mount, "disk"), requests: b.Path("slow.requests")}
	cmd := exec.Command("nbdfuse", "--pidfile", ready, disk.Path,
		"[", "nbdkit", "--exit-with-parent", "--filter=log", "--filter=noparallel", "--filter=delay", "file", backing,
		"logfile="+disk.requests, fmt.Sprintf("rdelay=%dms", SeekTime.Milliseconds()), "serialize=all-requests", "]")
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGTERM} // lets it unmount
	var err error
	if disk.server, err = child.Start(cmd, b.Path("log")); err != nil {
		return nil, fmt.Errorf("testbed: simulated HDD: %w; scripts/setup.sh installs nbdfuse and nbdkit", err)
	}
	b.add(part{name: "simulated HDD", log: disk.server.Log, end: disk.Close})
	return disk, awaitFile(ctx, disk.server, ready)
}

var loggedRead = regexp.MustCompile(` Read id=\d+ offset=\w+ count=(\w+)`)

// Reads counts read requests and their bytes.
type Reads struct{ Requests, Bytes int64 }

// Reads returns what has been read from the disk, by its own account.
func (d *SlowDisk) Reads() (Reads, error) {
	var total Reads
	log, err := os.ReadFile(d.requests)
	if err != nil {
		return total, err
	}
	for _, read := range loggedRead.FindAllSubmatch(log, -1) {
		n, err := strconv.ParseInt(string(read[1]), 0, 64)
		if err != nil {
			return total, fmt.Errorf("testbed: %s: %w", d.requests, err)
		}
		total.Requests++
		total.Bytes += n
	}
	return total, nil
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
