package vmtests

import (
	"fmt"
	"os/exec"
	"strings"
	"testing"

	"vhost-dedup/internal/testkit/guest"
)

// The guest is started with what qemu-args prints: memory, two disks and vsock.
func TestResizeAndSnapshotUnderAGuest(t *testing.T) { onEveryQEMU(t, testResize) }

func testResize(t *testing.T, r *rig) {
	r.volume("root", 8*mib)
	r.volume("data", mib)
	r.bridge("root")
	m := r.boot(guest.Config{
		NoSharedMemory: true,
		Args:           r.qemuArgs("root", "data"),
		Tools:          []guest.Tool{guest.Ext4},
	})
	awaitSize := func(disk string, want int64) {
		t.Helper()
		eventually(t, disk+" has its new size", func() bool { return m.number("blockdev --getsize64 "+disk) == want })
	}
	m.sh("mkfs.ext4 -q /dev/vda; mount /dev/vda /mnt")
	const pending = `"size_pending": true`
	if out := r.cli("volume", "resize", "root", "+24M", "--json"); strings.Contains(out, pending) {
		t.Errorf("resize takes a running guest not to have been told: %s", out)
	}
	awaitSize("/dev/vda", 32*mib)
	m.sh("resize2fs /dev/vda; dd if=/dev/zero of=/mnt/more-than-the-old-disk bs=1M count=12 conv=fsync")

	r.cli("volume", "snapshot", "root", "mounted")
	image := r.bed.Path("image")
	r.cli("volume", "export", "mounted", image)
	// As after a power cut: the journal is replayed, and then nothing is wrong.
	for _, flags := range []string{"-p -E journal_only", "-fn"} {
		if out, err := exec.Command("/sbin/e2fsck", append(strings.Fields(flags), image)...).CombinedOutput(); err != nil {
			t.Fatalf("e2fsck %s: %v\n%s", flags, err, out)
		}
	}

	r.refusal("in use", "volume", "delete", "root")
	r.refusal("--force", "volume", "resize", "data", "512K")
	r.cli("volume", "resize", "data", "512K", "--force")
	awaitSize("/dev/vdb", 512<<10)

	// A guest that cannot be told now is told at the next chance.
	stopDaemon, startDaemon := func() { check(t, r.daemon.Stop()) }, func() { check(t, r.daemon.Start(step(t))) }
	pause, resume := func() { m.qmp("stop", nil) }, func() { m.qmp("cont", nil) }
	size := int64(mib)
	resize := func() {
		size += mib
		if out := r.cli("volume", "resize", "data", fmt.Sprint(size), "--json"); !strings.Contains(out, pending) {
			t.Errorf("resize takes the guest to have been told: %s", out)
		}
	}
	for _, steps := range [][]func(){
		{pause, resize, resume},
		{stopDaemon, resize, startDaemon},
		{pause, stopDaemon, resize, startDaemon, resume},
		{pause, resize, stopDaemon, startDaemon, resume},
	} {
		for _, do := range steps {
			do()
		}
		awaitSize("/dev/vdb", size)
	}
}
