package diskimage

import (
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

// partialPattern names a file that is not yet whole, where it must have a name.
const partialPattern = "vhost-dedup-*.partial"

// createUnnamed makes a file in dir that vanishes with the process. Where that
// cannot be done, as on NFS, the file has the name that is returned.
func createUnnamed(dir string) (file *os.File, name string, err error) {
	if file, err = os.OpenFile(dir, os.O_RDWR|unix.O_TMPFILE, 0o600); err == nil {
		if _, err = os.Stat(descriptorName(file)); err == nil {
			return file, "", nil
		}
		_ = file.Close() // without /proc it could never get a name
	}
	if file, err = os.CreateTemp(dir, partialPattern); err != nil {
		return nil, "", fmt.Errorf("cannot create a file in %q: %w", dir, withoutPath(err))
	}
	return file, file.Name(), nil
}

func descriptorName(file *os.File) string { return fmt.Sprint("/proc/self/fd/", file.Fd()) }

// shareWithTools returns a path that leads to file here and in our children,
// which inherit it. They may be barred from our own entry in /proc while root
// acts as a pool's owner.
func shareWithTools(file *os.File) (string, error) {
	if _, err := unix.FcntlInt(file.Fd(), unix.F_SETFD, 0); err != nil {
		return "", fmt.Errorf("share a file with QEMU's tools: %w", err)
	}
	return descriptorName(file), nil
}
