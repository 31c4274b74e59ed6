package vmtests

import (
	"encoding/json"
	"testing"

	"vhost-dedup/internal/testkit/guest"
	"vhost-dedup/internal/testkit/testbed"
)

// storageStacks are ways to put a filesystem on /dev/vda and at /mnt.
var storageStacks = []struct {
	name, setUp, tearDown string
	// opaque is set where the page cache holds other bytes than the disk.
	opaque bool
}{
	{name: "XFS", setUp: "mkfs.xfs -qf /dev/vda; mount -t xfs /dev/vda /mnt"},
	{name: "btrfs", setUp: "mkfs.btrfs -qf /dev/vda; mount -t btrfs /dev/vda /mnt"},
	{
		name:     "ext4 on a partition",
		setUp:    "echo , | sfdisk -q /dev/vda; mkfs.ext4 -q /dev/vda1; mount -t ext4 /dev/vda1 /mnt",
		tearDown: "blkdiscard /dev/vda; blockdev --rereadpt /dev/vda",
	},
	{
		name: "ext4 on LVM",
		setUp: `pvcreate -q /dev/vda; vgcreate -q vg /dev/vda; lvcreate -qy -L 128M -n lv vg
			mkfs.ext4 -q /dev/vg/lv; mount -t ext4 /dev/vg/lv /mnt`,
		tearDown: "vgchange -q -an vg",
	},
	{
		name: "ext4 on LUKS",
		setUp: `printf secret >/tmp/key
			cryptsetup luksFormat -q --type luks1 --pbkdf-force-iterations 1000 /dev/vda /tmp/key
			cryptsetup open -d /tmp/key /dev/vda plain
			mkfs.ext4 -q /dev/mapper/plain 64M; mount -t ext4 /dev/mapper/plain /mnt`,
		tearDown: "cryptsetup close plain",
		opaque:   true,
	},
	{name: "compressed btrfs", setUp: "mkfs.btrfs -qf /dev/vda; mount -t btrfs -o compress-force=lzo /dev/vda /mnt", opaque: true},
}

func TestAgentOnTheNewerKernel(t *testing.T) {
	t.Parallel()
	testStorageStacks(t, guest.Linux612)
}

// testStorageStacks uses two CPUs, and enough memory that the page cache lies
// above 4 GiB. The host pays only for what the guest touches.
func testStorageStacks(t *testing.T, kernel guest.Kernel) {
	r := newRig(t, "--cache", "hints")
	g := r.bootForAgent("disk", guest.Config{
		Kernel: kernel, CPUs: 2, MemoryMiB: 4096, Disks: []string{r.volume("disk", 512*mib)},
		Tools: []guest.Tool{guest.Ext4, guest.XFS, guest.Btrfs, guest.Sfdisk, guest.LVM, guest.LUKS},
	})
	g.startAgent()
	g.awaitTracing()
	for _, stack := range storageStacks {
		t.Run(stack.name, func(t *testing.T) {
			g := g.as(t)
			g.sh("blkdiscard /dev/vda; " + stack.setUp)
			if stack.opaque {
				testOpaqueStack(g)
			} else {
				testClearStack(g)
			}
			// A busy filesystem is one that the agent is walking.
			g.sh("for try in 1 2 3 4 5; do umount /mnt && break; sleep 1; done; " + stack.tearDown)
		})
	}
}

func testClearStack(g *agentGuest) {
	g.makeTwins()
	testFilesAreNamed(g)
	if lowest := g.number("guesttool lowest /mnt/original"); lowest < 4<<30 {
		g.t.Errorf("the original was cached at %#x, below 4 GiB", lowest)
	}

	// Now from a scan, which sees large folios in its own way.
	g.signalAgent("KILL")
	g.awaitNoAgent()
	g.dropCaches()
	readOriginal(g)
	g.startAgent()
	g.awaitLending()
}

func testOpaqueStack(g *agentGuest) {
	g.sum = g.sh("seq 300000 >/mnt/original; cp /mnt/original /mnt/copy; md5sum </mnt/original")
	g.dropCaches()
	readOriginal(g)
	if counted := g.read("/mnt/copy"); counted.BlocksReadDisk == 0 {
		g.t.Errorf("nothing came from the disk, so the data was not opaque: %+v", counted)
	}
}

func TestAgentLifeCycle(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.volume("disk", 64*mib)
	g := r.bootForAgent("disk", guest.Config{
		Machine: "pc", Modules: []string{"vsock_loopback"},
		Files: map[string]string{"/usr/local/bin/vhost-dedup": r.guestProgram("cmd/vhost-dedup")},
	})

	t.Run("it waits for a disk", func(t *testing.T) {
		g := g.as(t)
		g.startAgent()
		g.awaitAgentLog("waiting for a vhost-dedup disk")
		g.expect("guesttool bpf", "0")
		g.rig.cli("attach", "disk", "--qmp", g.QMPSocket())
		g.awaitTracing()
	})
	t.Run("it traces only while a daemon listens", func(t *testing.T) {
		g := g.as(t)
		check(t, r.daemon.Stop())
		g.awaitNoTracing()
		check(t, r.daemon.Start(step(t)))
		g.awaitTracing()
	})
	t.Run("it rests through reads that gain nothing", func(t *testing.T) { g.as(t).restAndWake() })
	t.Run("a second agent is refused", func(t *testing.T) {
		g.as(t).sh("! vhost-dedup-agent 2>/tmp/refusal; grep 'another agent' /tmp/refusal")
	})
	t.Run("a reboot ends its connection", func(t *testing.T) {
		g := g.as(t)
		check(t, g.Reboot(step(t)))
		g.awaitNoAgent()
		g.startAgent()
		g.awaitTracing()
	})
	t.Run("SIGKILL leaves nothing behind", func(t *testing.T) {
		g := g.as(t)
		g.signalAgent("KILL")
		g.awaitNoTracing()
		g.expect("grep -c tracefs /proc/mounts || true", "0")
		g.expect("mount -t tracefs tracefs /sys/kernel/tracing; cd /sys/kernel/tracing; cat set_event; ls instances", "")
	})
	t.Run("SIGTERM is a clean exit", func(t *testing.T) {
		g.as(t).sh(`: >/tmp/agent.log # or the last agent's lines might be read first
			vhost-dedup-agent 2>/tmp/agent.log &
			until grep -q ': connected' /tmp/agent.log; do sleep 0.1; done
			kill $!; wait $!`)
	})
	t.Run("the verifier's objection is passed on", func(t *testing.T) {
		// A false tracefs puts the frame number where no program may read.
		g.as(t).sh(`cd /sys/kernel/tracing
			for event in events/filemap/mm_filemap_*_page_cache; do
				mkdir -p /tmp/tracefs/$event
				sed '/ pfn;/s/offset:[0-9]*/offset:3/' $event/format >/tmp/tracefs/$event/format
			done
			cd /; mount -o bind /tmp/tracefs /sys/kernel/tracing
			status=0; vhost-dedup-agent 2>/tmp/refusal || status=$?
			umount /sys/kernel/tracing; cat /tmp/refusal
			test $status = 1; grep -q 'invalid bpf_context access off=3' /tmp/refusal`)
	})
	t.Run("a user who is not root is told so", func(t *testing.T) {
		g.as(t).sh(`echo user:x:1000:1000::/:/bin/sh >>/etc/passwd
			! su user -c ` + testbed.AgentPath + ` 2>/tmp/refusal
			grep 'as root' /tmp/refusal; test $(wc -l </tmp/refusal) = 1`)
	})
	t.Run("the daemon takes agents on AF_VSOCK", func(t *testing.T) { testVsockListener(g.as(t)) })
	t.Run("export writes a block device", func(t *testing.T) { // only this guest has the program
		r.volume("target", 16*mib)
		r.cli("attach", "target", "--qmp", g.QMPSocket())
		g.as(t).sh("until head -c 1 /dev/vdb >/dev/null 2>&1; do usleep 10000; done")
		testExportToDevice(g.in(t), "/dev/vdb")
	})
}

func (g *agentGuest) awaitNoTracing() {
	g.t.Helper()
	eventually(g.t, "no eBPF object is left", func() bool { return g.number("guesttool bpf") == 0 })
}

// testVsockListener runs a second daemon inside the guest, where AF_VSOCK has a
// loopback whatever the host offers.
func testVsockListener(g *agentGuest) {
	g.sh(`export VHOST_DEDUP_POOL=/tmp/pool
		vhost-dedup serve --cache hints --memory 16M --vsock-port 9000 >/dev/console 2>&1 &
		until test -S /tmp/pool/run/control; do kill -0 $!; sleep 0.1; done
		vhost-dedup volume create inner 1M
		guesttool borrow /tmp/pool/run/inner.sock 9000 >/dev/console 2>&1 &`)
	eventually(g.t, "a hint sent over AF_VSOCK has saved a read", func() bool {
		var stats testbed.Stats
		check(g.t, json.Unmarshal([]byte(g.sh("vhost-dedup stats --json --pool /tmp/pool")), &stats))
		return stats.Agents == 1 && stats.BlocksReadBorrowed > 0
	})
}
