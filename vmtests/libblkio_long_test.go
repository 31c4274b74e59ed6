//go:build long

package vmtests

import (
	"bytes"
	"crypto/rand"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"vhost-dedup/internal/testkit/guest"
)

// libblkio is a front end with no VM. It adds and removes a memory region for
// each buffer, so its table changes under running rings. qemu-img drives it.
func TestLibblkio(t *testing.T) {
	t.Parallel()
	const size = 32 * mib
	r := newRig(t)
	r.qemu = guest.BackportsQEMU
	disk := "driver=virtio-blk-vhost-user,cache.direct=on,path=" + r.volume("disk", size)
	qemuImg := func(args ...string) {
		t.Helper()
		program := filepath.Join(filepath.Dir(r.qemuProgram()), "qemu-img")
		if out, err := exec.CommandContext(step(t), program, args...).CombinedOutput(); err != nil {
			t.Fatalf("qemu-img %q: %v\n%s", args, err, out)
		}
	}
	want := make([]byte, size)
	rand.Read(want[:size/4])
	copy(want[size/2:], want[:size/4])
	source, readBack, exported := r.bed.Path("source"), r.bed.Path("back"), r.bed.Path("exported")
	check(t, os.WriteFile(source, want, 0o600))

	qemuImg("bench", "--image-opts", "-w", "--pattern", "7", "-c", "8192", "-d", "32", "--flush-interval", "1024", disk)
	qemuImg("convert", "-n", "-W", "-f", "raw", "--target-image-opts", source, disk)
	check(t, r.daemon.Restart(step(t)))
	qemuImg("convert", "--image-opts", "-O", "raw", disk, readBack)
	r.cli("volume", "export", "disk", exported)
	for _, name := range []string{readBack, exported} {
		if got, err := os.ReadFile(name); err != nil || !bytes.Equal(got, want) {
			t.Errorf("%s differs from what was written (%v)", name, err)
		}
	}
	if got := r.stats().LogicalBlocks; got != size/2/blockSize {
		t.Errorf("%d blocks are mapped, want half of the disk", got)
	}
}
