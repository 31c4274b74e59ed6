package vmtests

import (
	"strings"
	"testing"

	"vhost-dedup/internal/testkit/guest"
)

func TestGuestFreesThePoolThatItFilled(t *testing.T) {
	t.Parallel()
	r := newRig(t, "--max-data", "64M")
	m := r.boot(guest.Config{Disks: []string{r.volume("disk", 1024*mib)}, Tools: []guest.Tool{guest.Ext4}})
	for _, fill := range []string{
		"dd if=/dev/urandom of=/mnt/d/f bs=1M count=100",
		"for i in 1 2 3 4 5 6; do dd if=/dev/urandom of=/mnt/d/f$i bs=64k count=1600 oflag=direct; done",
	} {
		m.sh("mkfs.ext4 -qF /dev/vda; mount /dev/vda /mnt; mkdir /mnt/d")
		m.sh("set +e; " + fill + "; sync; true")
		if stored := r.stats().PhysicalBlocks; stored < 60*mib/4096 {
			t.Fatalf("only %d blocks are stored", stored)
		}
		m.sh("rm -r /mnt/d; sync; fstrim /mnt; dd if=/dev/urandom of=/mnt/new bs=1M count=20 conv=fsync; umount /mnt")
		m.sh("if dmesg | grep -i 'aborting journal'; then false; fi")
	}
}

func TestGuestWaitsOutAFullPool(t *testing.T) {
	t.Parallel()
	r := newRig(t, "--max-data", "32M", "--when-full", "wait")
	r.volume("filler", 24*mib)
	r.nbdShell().sh("head -c 24M /dev/urandom | nbdcopy - $(uri filler)")
	m := r.boot(guest.Config{Disks: []string{r.volume("disk", 256*mib)}, Tools: []guest.Tool{guest.Ext4}})
	sum := m.sh(`mkfs.ext4 -q /dev/vda; mount /dev/vda /mnt; head -c 16777216 /dev/urandom >/tmp/file; md5sum </tmp/file
		(cp /tmp/file /mnt && umount /mnt; echo $? >/tmp/status) >/dev/null 2>&1 &`)
	awaitWaiting := func() {
		eventually(t, "the guest waits", func() bool { return strings.Contains(r.cli("stats"), "WAITING") })
	}
	awaitWaiting()
	m.qmp("stop", nil)
	m.qmp("cont", nil)
	awaitWaiting()
	check(t, r.daemon.Restart(step(t)))
	awaitWaiting()
	r.cli("volume", "delete", "filler")
	m.expect("until [ -s /tmp/status ]; do sleep 0.1; done; cat /tmp/status; dmesg | grep 'I/O error' || true", "0")
	m.expect("mount /dev/vda /mnt; md5sum </mnt/file", sum)
}
