package vmtests

import (
	"fmt"
	"testing"

	"vhost-dedup/internal/testkit/guest"
)

func TestFilesystemSurvivesRestartOfDaemonAndGuest(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	config := guest.Config{Disks: []string{r.volume("disk", 256*mib)}, Tools: []guest.Tool{guest.Fio, guest.Ext4}}
	const (
		written = 2 * 16 * mib
		job     = "--name=data --directory=/mnt --numjobs=2 --size=16M --rw=randwrite --bs=16k --verify=crc32c"
	)

	first, agent := config, r.bed.Path("qga")
	first.Tools = append(first.Tools, guest.GuestAgent)
	first.Args = []string{ // port 1 of any controller would pass for the shell
		"-chardev", "socket,id=qga,server=on,wait=off,path=" + agent,
		"-device", "virtio-serial-pci,id=agent,max_ports=3", "-device", "virtserialport,bus=agent.0,nr=2,chardev=qga,name=org.qemu.guest_agent.0",
	}
	m := r.boot(first)
	m.sh(`mkfs.ext4 -q /dev/vda; mount /dev/vda /mnt
		port=$(dirname $(grep -l guest_agent /sys/class/virtio-ports/*/name))
		qemu-ga --daemonize --path /dev/${port##*/} --statedir /tmp --pidfile /tmp/qga.pid`)
	if got := m.fio(job, "--ioengine=libaio --direct=1 --iodepth=16"); got.Write.Bytes != written || got.Read.Bytes != written {
		t.Fatalf("fio wrote %d bytes and verified %d, want %d", got.Write.Bytes, got.Read.Bytes, written)
	}
	// Only the freeze writes this file out, and only the thaw lets the next one be made.
	m.sh("echo unsynced >/mnt/early")
	r.cli("volume", "snapshot", "disk", "frozen", "--freeze", agent)
	m.sh("touch /mnt/late; umount /mnt")
	check(t, m.PowerOff(step(t)))
	check(t, r.daemon.Restart(step(t)))

	config.Disks = append(config.Disks, r.daemon.Socket("frozen"))
	m = r.boot(config)
	// A read-only disk mounts only if its journal needs no recovery.
	m.expect("mount -o ro /dev/vdb /mnt; cat /mnt/early; [ ! -e /mnt/late ]; umount /mnt", "unsynced")
	m.sh("e2fsck -fn /dev/vda; mount /dev/vda /mnt")
	r.cli("move-data", r.bed.Path("data"))
	if got := m.fio(job, "--verify_only"); got.Read.Bytes != written {
		t.Fatalf("fio verified %d bytes after the restart, want %d", got.Read.Bytes, written)
	}
	check(t, m.PowerOff(step(t)))
	check(t, r.daemon.Stop())
	r.cli("check", "--data")
}

func TestDuplicatesTakeOnlyTheirUniqueBlocks(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	m := r.boot(guest.Config{Disks: []string{r.volume("disk", 128*mib)}, Tools: []guest.Tool{guest.Fio, guest.Ext4}})
	const blocks = 2048

	// fio's duplicate share is approximate, so the guest counts it.
	m.fio("--name=data --filename=/tmp/data --rw=write --bs=4k --dedupe_percentage=60 --dedupe_mode=working_set",
		fmt.Sprint("--size=", blocks*blockSize))
	unique := uniqueBlocks(m, "/tmp/data")
	if unique < blocks/4 || unique > blocks*3/4 {
		t.Fatalf("fio made %d unique blocks of %d, which is not the mix asked for", unique, blocks)
	}
	awaitStored := func(logical, physical int64) {
		t.Helper()
		eventually(t, fmt.Sprintf("%d blocks are stored in %d", logical, physical), func() bool {
			s := r.stats()
			return s.LogicalBlocks == logical && s.PhysicalBlocks == physical
		})
	}

	m.sh("dd if=/tmp/data of=/dev/vda bs=1M oflag=direct conv=fsync")
	awaitStored(blocks, unique)
	m.sh("blkdiscard /dev/vda")
	awaitStored(0, 0)

	// Under a filesystem the blocks of its metadata come and go as well. With
	// no journal, and a file made and deleted before, their number is steady.
	m.sh(`mkfs.ext4 -q -O ^has_journal -E lazy_itable_init=0 /dev/vda; mount /dev/vda /mnt
		touch /mnt/data; sync; fstrim /mnt`)
	empty := r.stats()
	m.sh("cp /tmp/data /mnt/data; sync")
	awaitStored(empty.LogicalBlocks+blocks, empty.PhysicalBlocks+unique)
	m.sh("rm /mnt/data; sync; fstrim /mnt")
	awaitStored(empty.LogicalBlocks, empty.PhysicalBlocks)
}

// uniqueBlocks counts the different 4 KiB blocks of a guest's file.
func uniqueBlocks(m *machine, path string) int64 {
	m.t.Helper()
	data := m.shf("cat %s; echo .", path) // the dot protects a last newline
	seen := map[string]bool{}
	for ; len(data) >= blockSize; data = data[blockSize:] {
		seen[data[:blockSize]] = true
	}
	return int64(len(seen))
}
