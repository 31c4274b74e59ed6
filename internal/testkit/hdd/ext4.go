package hdd

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
)

const readAheadKiB = "2560"

// filesystem is ext4 on a loop device.
type filesystem struct {
	dir, device  string
	oldReadAhead []byte // the kernel keeps the setting for the device's next user
}

// format makes an empty ext4 that has no work left to do in the background,
// given the options of mountFilesystem.
func format(backing string) error {
	_, err := run("mkfs.ext4", "-q", "-F", "-b", "4096", "-E", "lazy_itable_init=1,lazy_journal_init=1,nodiscard", backing)
	return err
}

func mountFilesystem(disk, dir string) (*filesystem, error) {
	device, err := run("losetup", "--find", "--show", "--direct-io=on", disk)
	if err != nil {
		return nil, err
	}
	f := &filesystem{dir: dir, device: device}
	if f.oldReadAhead, err = os.ReadFile(f.readAheadPath()); err == nil {
		err = os.WriteFile(f.readAheadPath(), []byte(readAheadKiB), 0)
	}
	if err == nil {
		_, err = run("mount", "-t", "ext4", "-o", "noatime,noinit_itable,no_prefetch_block_bitmaps", device, dir)
	}
	if err != nil {
		return nil, errors.Join(err, f.detach())
	}
	return f, nil
}

func (f *filesystem) readAheadPath() string {
	return filepath.Join("/sys/block", filepath.Base(f.device), "queue/read_ahead_kb")
}

func (f *filesystem) unmount(options ...string) error {
	if _, err := run("umount", append(options, f.dir)...); err != nil {
		return err
	}
	return f.detach()
}

// detach frees the loop device once nothing uses it.
func (f *filesystem) detach() error {
	restored := os.WriteFile(f.readAheadPath(), f.oldReadAhead, 0)
	_, err := run("losetup", "--detach", f.device)
	return errors.Join(restored, err)
}

func run(program string, args ...string) (string, error) {
	out, err := exec.Command(program, args...).CombinedOutput()
	text := strings.TrimSpace(string(out))
	if err != nil {
		return "", fmt.Errorf("%s %s: %w: %s", program, strings.Join(args, " "), err, text)
	}
	return text, nil
}
