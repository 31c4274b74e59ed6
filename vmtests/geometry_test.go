package vmtests

import (
	"fmt"
	"strings"
	"testing"

	"vhost-dedup/internal/testkit/guest"
)

// SeaBIOS passes over a disk with 4 KiB sectors, and Linux must still find it.
func TestLargeSectorsAndCoarseDiscards(t *testing.T) { onEveryQEMU(t, testGeometry) }

func testGeometry(t *testing.T, r *rig) {
	r.cli("volume", "create", "made", "64M", "--sector-size", "4096")
	r.cli("volume", "set", "made", "--discard-granularity", "32K")
	notes, err := r.daemon.Command(step(t), "qemu-args", "made").CombinedOutput()
	if err != nil || !strings.Contains(string(notes), "SeaBIOS") {
		t.Errorf("qemu-args does not warn of SeaBIOS (%v):\n%s", err, notes)
	}
	m := r.boot(guest.Config{
		Machine: "pc", Disks: []string{r.daemon.Socket("made")}, Tools: []guest.Tool{guest.Sfdisk, guest.Ext4},
	})
	m.expect("cd /sys/block/vda/queue; cat logical_block_size physical_block_size minimum_io_size discard_granularity",
		"4096\n4096\n4096\n32768")
	m.expect("blockdev --getsize64 /dev/vda", fmt.Sprint(64*mib))
	m.sh(`printf 'label: gpt\nsize=8MiB\ntype=linux\n' | sfdisk --quiet /dev/vda
		mkfs.ext4 -q /dev/vda2; mount /dev/vda2 /mnt
		echo kept >/mnt/note; head -c 4194304 /dev/urandom >/mnt/litter; sync`)
	before := r.stats().LogicalBlocks
	m.sh("rm /mnt/litter; sync; fstrim /mnt; umount /mnt")
	if freed := before - r.stats().LogicalBlocks; freed < 3*mib/blockSize {
		t.Errorf("trimming 4 MiB freed %d blocks", freed)
	}

	// An image says nothing of its sectors but through its partition table.
	image := r.bed.Path("image")
	r.cli("volume", "export", "made", image)
	r.cli("volume", "import", "imported", image)
	r.cli("attach", "imported", "--qmp", m.QMPSocket())
	m.expect("until head -c 1 /dev/vdb >/dev/null 2>&1; do usleep 10000; done; blockdev --getss /dev/vdb", "4096")
	m.expect("until head -c 1 /dev/vdb2 >/dev/null 2>&1; do usleep 10000; done; mount /dev/vdb2 /mnt; cat /mnt/note", "kept")
}
