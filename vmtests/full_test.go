package vmtests

import (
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
