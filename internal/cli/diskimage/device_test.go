package diskimage

import (
	"os"
	"os/exec"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/testkit/assert"
)

// loopDevice returns a block device that holds content.
func loopDevice(t *testing.T, content []byte) string {
	t.Helper()
	output, err := exec.Command("losetup", "--find", "--show", save(t, "device", content)).Output()
	if err != nil {
		t.Skipf("a loop device takes root and losetup: %v", err)
	}
	path := strings.TrimSpace(string(output))
	t.Cleanup(func() { check(t, exec.Command("losetup", "--detach", path).Run()) })
	return path
}

func TestDeviceInUse(t *testing.T) {
	disk := smallDisk()
	path := loopDevice(t, disk)
	holder := assert.Must(os.OpenFile(path, os.O_RDONLY|unix.O_EXCL, 0)) // as a mount does
	defer holder.Close()
	expectError(t, write(t.Context(), path, OutputOptions{Replace: true}, disk), fault.Conflict, "in use")
	expectWarnings(t, open(t, path, Options{}), "in use")
}
