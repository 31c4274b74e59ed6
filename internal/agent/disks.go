package agent

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"
)

// A disk that the daemon serves has this serial, followed by hex digits.
const (
	serialPrefix = "vd-"
	serialDigits = 16
)

func isOurSerial(serial string) bool {
	digits, ok := strings.CutPrefix(strings.TrimSpace(serial), serialPrefix)
	return ok && len(digits) == serialDigits && strings.Trim(digits, "0123456789abcdef") == ""
}

// diskWatcher tells whether the guest has a disk that the daemon serves.
type diskWatcher struct {
	sysBlock string
	uevents  *os.File
	// ours remembers each disk's answer, by the inode of its sysfs directory.
	// Reading a serial is a request to the disk, which would hang for as long
	// as the daemon is down.
	ours map[uint64]bool
}

func watchDisks() (*diskWatcher, error) {
	const kernelEvents = 1 // the multicast group
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, unix.NETLINK_KOBJECT_UEVENT)
	if err != nil {
		return nil, fmt.Errorf("watch for disks: %w", err)
	}
	if err := unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: kernelEvents}); err != nil {
		_ = unix.Close(fd)
		return nil, fmt.Errorf("watch for disks: %w", err)
	}
	return &diskWatcher{sysBlock: "/sys/block", uevents: os.NewFile(uintptr(fd), "uevents")}, nil
}

func (w *diskWatcher) present() bool {
	disks, _ := filepath.Glob(filepath.Join(w.sysBlock, "vd*")) // the pattern is valid
	ours := make(map[uint64]bool, len(disks))
	found := false
	for _, disk := range disks {
		var stat unix.Stat_t
		if unix.Stat(disk, &stat) != nil {
			continue
		}
		answer, known := w.ours[stat.Ino]
		if !known {
			serial, err := os.ReadFile(filepath.Join(disk, "serial"))
			if err != nil {
				continue
			}
			answer = isOurSerial(string(serial))
		}
		ours[stat.Ino] = answer
		found = found || answer
	}
	w.ours = ours
	return found
}

// awaitChange blocks until a disk may have come, or the watcher is closed.
func (w *diskWatcher) awaitChange() error {
	event := make([]byte, 4096)
	for {
		n, err := w.uevents.Read(event)
		switch {
		case errors.Is(err, unix.ENOBUFS): // events were dropped
			return nil
		case err != nil:
			return fmt.Errorf("watch for disks: %w", err)
		case bytes.Contains(event[:n], []byte("\x00SUBSYSTEM=block\x00")):
			return nil
		}
	}
}

func (w *diskWatcher) close() { _ = w.uevents.Close() }
