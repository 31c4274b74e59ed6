package vmtests

import (
	"context"
	"encoding/json"
	"fmt"
	"regexp"
	"strings"
	"testing"

	"vhost-dedup/internal/testkit/guest"
)

// roundTrip writes fresh data to the start of /dev/vda and reads it back,
// bypassing the guest's cache. It leaves the data in /tmp/want.
const roundTrip = `head -c 1048576 /dev/urandom >/tmp/want
	dd if=/tmp/want of=/dev/vda bs=1M oflag=direct 2>/dev/null
	` + readBack

// readBack compares the first MiB of /dev/vda with /tmp/want.
const readBack = `dd if=/dev/vda bs=1M count=1 iflag=direct 2>/dev/null | cmp - /tmp/want`

// TestDevice shares one guest between its cases, since booting costs more than
// all of them. The guest is started with what qemu-args prints.
func TestDevice(t *testing.T) { onEveryQEMU(t, testDevice) }

func testDevice(t *testing.T, r *rig) {
	r.volume("disk", 64*mib)
	m := r.boot(guest.Config{
		CPUs: 2, MaxMemoryMiB: 2048, NoSharedMemory: true, Args: r.qemuArgs("disk"),
		Tools: []guest.Tool{guest.Fio, guest.Fallocate},
	})

	for _, c := range []struct {
		name string
		test func(*testing.T, *rig, *machine)
	}{
		{"identity", testIdentity},
		{"every queue", testEveryQueue},
		{"sectors", testSectors},
		{"discard", testDiscard},
		{"write zeroes", testWriteZeroes},
		{"write-through", testWriteThrough},
		{"second QEMU", testSecondQEMU},
		{"pause", testPause},
		{"restart while paused", testRestartWhilePaused},
		{"restart without a driver", testRestartWithoutDriver},
		{"rebind", testRebind},
		{"memory hot-plug", testMemoryHotplug},
		{"reboot", testReboot},
	} {
		t.Run(c.name, func(t *testing.T) { c.test(t, r.in(t), m.in(t)) })
	}
}

func testIdentity(t *testing.T, _ *rig, m *machine) {
	m.expect("for query in size64 ss ro; do blockdev --get$query /dev/vda; done", fmt.Sprintf("%d\n512\n0", 64*mib))
	m.expect("cat /sys/block/vda/queue/physical_block_size", "4096")
	if serial := m.sh("cat /sys/block/vda/serial"); !regexp.MustCompile(`^vd-[0-9a-f]{16}$`).MatchString(serial) {
		t.Errorf("the serial is %q", serial)
	}
	features := m.sh("cat /sys/block/vda/device/features")
	for name, bit := range map[string]int{
		"FLUSH": 9, "CONFIG_WCE": 11, "MQ": 12, "DISCARD": 13, "WRITE_ZEROES": 14, "INDIRECT_DESC": 28, "EVENT_IDX": 29,
	} {
		if features[bit] != '1' {
			t.Errorf("the guest did not negotiate %s", name)
		}
	}
}

func testEveryQueue(_ *testing.T, _ *rig, m *machine) {
	m.expect("ls /sys/block/vda/mq", "0\n1") // QEMU's default is a queue for each CPU
	for cpu := range 2 {
		interrupts := fmt.Sprintf("awk '/virtio.-req.%d/ { print $2 + $3 }' /proc/interrupts", cpu)
		before := m.number(interrupts)
		m.shf("taskset %d sh -ec '%s'", 1<<cpu, roundTrip)
		if m.number(interrupts) == before {
			m.t.Errorf("queue %d completed nothing", cpu)
		}
	}
}

func testSectors(_ *testing.T, _ *rig, m *machine) {
	// Requests of a few sectors each, many of them in one block at a time.
	m.fio("--name=sectors --filename=/dev/vda --offset=1536 --size=1M --rw=randwrite --bsrange=512-6k",
		"--ioengine=libaio --direct=1 --iodepth=32 --verify=crc32c")
	m.sh(roundTrip + `
		head -c 512 /dev/urandom >/tmp/sector
		dd if=/tmp/sector of=/tmp/want bs=512 seek=11 conv=notrunc
		dd if=/tmp/sector of=/dev/vda bs=512 seek=11 oflag=direct
		` + readBack)
}

func testDiscard(t *testing.T, r *rig, m *machine) {
	m.sh(roundTrip)
	before := r.stats().LogicalBlocks
	m.sh(`blkdiscard -o 8192 -l 65536 /dev/vda
		dd if=/dev/zero of=/tmp/want bs=4096 seek=2 count=16 conv=notrunc
		` + readBack)
	if freed := before - r.stats().LogicalBlocks; freed != 16 {
		t.Errorf("discarding 16 blocks unmapped %d", freed)
	}
}

func testWriteZeroes(t *testing.T, r *rig, m *machine) {
	m.sh(roundTrip)
	before := r.stats().LogicalBlocks
	// Sectors 3 to 44: the end of one block, four whole ones and the start of
	// another. Punching a hole in a device fails unless it can write zeroes.
	m.sh(`/usr/bin/fallocate --punch-hole --offset 1536 --length 21504 /dev/vda
		dd if=/dev/zero of=/tmp/want bs=512 seek=3 count=42 conv=notrunc
		` + readBack)
	if freed := before - r.stats().LogicalBlocks; freed != 4 {
		t.Errorf("zeroing 4 whole blocks unmapped %d", freed)
	}
}

func testWriteThrough(t *testing.T, r *rig, m *machine) {
	const setting = "/sys/block/vda/cache_type"
	expectMode := func(want bool) {
		t.Helper()
		var volumes []struct {
			WriteThrough bool `json:"write_through"`
		}
		check(t, json.Unmarshal([]byte(r.cli("volume", "list", "--json")), &volumes))
		if volumes[0].WriteThrough != want {
			t.Fatalf("write_through is %v, want %v", !want, want)
		}
	}
	m.expect("cat "+setting, "write back")
	m.sh("echo write through >" + setting + "\n" + roundTrip)
	expectMode(true)

	// QEMU does not repeat the setting when it reconnects, and the guest sends
	// no more flushes, so the daemon must remember.
	check(t, r.daemon.Kill())
	check(t, r.daemon.Start(step(t)))
	m.sh(readBack)
	expectMode(true)

	m.sh("echo write back >" + setting + "\n" + roundTrip)
	expectMode(false)
}

func testSecondQEMU(t *testing.T, r *rig, m *machine) {
	m.sh(roundTrip)
	expectSecondQEMUToFail(r, "another VM is attached")
	m.sh(readBack)

	// A paused VM keeps its volume across a restart, connected or not.
	m.qmp("stop", nil)
	check(t, r.daemon.Restart(step(t)))
	if r.qemu == guest.Debian12QEMU {
		expectSecondQEMUToFail(r, "a paused VM holds this volume")
	} else {
		r.awaitAttached()
		expectSecondQEMUToFail(r, "another VM is attached")
	}
	m.qmp("cont", nil)
	m.sh(readBack)
}

// awaitAttached waits for a VM to connect to the rig's only volume.
func (r *rig) awaitAttached() {
	r.t.Helper()
	eventually(r.t, "QEMU connects", func() bool { return strings.Contains(r.cli("volume", "list", "--json"), `"attached": true`) })
}

func expectSecondQEMUToFail(r *rig, cause string) {
	t := r.t
	t.Helper()
	second, err := r.bed.Boot(step(t), guest.Config{QEMU: r.qemu, Disks: []string{r.daemon.Socket("disk")}})
	if err == nil {
		second.Kill()
		t.Error("a second QEMU started on a volume in use")
	}
	expectLog(r, cause)
}

// load runs verifying I/O in the guest for as long as disturb takes.
func load(m *machine, disturb func()) {
	m.t.Helper()
	m.sh(`rm -f /tmp/stop /tmp/status; : >/tmp/rounds; cat >/tmp/load <<'END'
until [ -e /tmp/stop ]; do
	` + roundTrip + `
	echo >>/tmp/rounds
done
END
		(set +e; sh -e /tmp/load; echo $? >/tmp/status) >/tmp/load.log 2>&1 &`)
	const awaitRound = `: >/tmp/rounds; until [ -s /tmp/rounds ] || [ -s /tmp/status ]; do usleep 10000; done`
	m.sh(awaitRound)
	disturb()
	m.sh(awaitRound)
	m.expect("touch /tmp/stop; until [ -s /tmp/status ]; do usleep 10000; done; cat /tmp/load.log /tmp/status", "0")
}

func testPause(_ *testing.T, _ *rig, m *machine) {
	load(m, func() {
		for range 10 {
			m.qmp("stop", nil)
			m.qmp("cont", nil)
			m.sh("true")
		}
	})
}

func testRestartWhilePaused(t *testing.T, r *rig, m *machine) {
	for restarts := 1; restarts <= 3; restarts++ {
		load(m, func() {
			m.qmp("stop", nil)
			for range restarts {
				check(t, r.daemon.Restart(step(t)))
			}
			m.qmp("cont", nil)
		})
	}
	// QEMU must still notice when its back end goes.
	load(m, func() {
		check(t, r.daemon.Kill())
		check(t, r.daemon.Start(step(t)))
	})
}

// These stop and start the device, and so give it new rings.
const (
	unbind = `basename $(readlink /sys/block/vda/device) >/tmp/device
		cat /tmp/device >/sys/bus/virtio/drivers/virtio_blk/unbind
		`
	bind = "cat /tmp/device >/sys/bus/virtio/drivers/virtio_blk/bind\n"
)

func testRestartWithoutDriver(t *testing.T, r *rig, m *machine) {
	m.sh(roundTrip + "\n" + unbind)
	check(t, r.daemon.Restart(step(t)))
	m.sh(bind + readBack)
}

func testRebind(t *testing.T, r *rig, m *machine) {
	before := r.daemon.Log()
	m.sh(roundTrip)
	m.shf("for i in $(seq %d); do %s done; %s", rebinds, unbind+bind, readBack)
	if news := strings.TrimPrefix(r.daemon.Log(), before); strings.Contains(news, "dropped") || strings.Contains(news, "share=on") {
		t.Errorf("the daemon logged:\n%s", news)
	}
}

// plugMemory adds a DIMM of 256 MiB. The guest puts its page cache there first.
func plugMemory(m *machine) {
	m.t.Helper()
	before := m.number(totalMemory)
	m.qmp("object-add", qmpArgs{"qom-type": "memory-backend-memfd", "id": "extra", "size": 256 * mib, "share": true})
	m.qmp("device_add", qmpArgs{"driver": "pc-dimm", "id": "dimm", "memdev": "extra"})
	eventually(m.t, "the guest has the new memory", func() bool { return m.number(totalMemory) == before+256*1024 })
}

// unplugMemory undoes plugMemory.
func unplugMemory(m *machine) {
	m.t.Helper()
	eventually(m.t, "the guest gives the memory up", func() bool {
		// The guest may refuse while a page is busy, so ask until the DIMM is
		// gone, which is when its memory can be deleted.
		_ = m.QMP("device_del", qmpArgs{"id": "dimm"}, nil)
		m.sh("usleep 200000")
		return m.QMP("object-del", qmpArgs{"id": "extra"}, nil) == nil
	})
}

const totalMemory = "awk '/MemTotal/ { print $2 }' /proc/meminfo"

func testMemoryHotplug(_ *testing.T, _ *rig, m *machine) {
	load(m, func() { plugMemory(m) })
	m.sh(roundTrip)
	load(m, func() { unplugMemory(m) })
}

func testReboot(t *testing.T, _ *rig, m *machine) {
	const digest = "dd if=/dev/vda bs=1M count=1 iflag=direct 2>/dev/null | md5sum"
	m.sh(roundTrip)
	want := m.sh(digest)
	m.sh("while :; do dd if=/dev/urandom of=/dev/vda bs=64k seek=64 count=512 oflag=direct; done >/dev/null 2>&1 &")
	check(t, m.Reboot(step(t)))
	m.expect(digest, want)
	m.sh(roundTrip)
}

func TestSnapshotIsReadOnlyAndKeepsItsContent(t *testing.T) { onEveryQEMU(t, testSnapshot) }

func testSnapshot(t *testing.T, r *rig) {
	// The plainest rings that QEMU offers, which no other guest here uses.
	m := r.boot(guest.Config{
		Machine: "pc", Disks: []string{r.volume("disk", 16*mib)}, DiskOptions: "event_idx=off,indirect_desc=off",
	})
	m.sh(roundTrip + "; cp /tmp/want /tmp/then")
	r.cli("volume", "snapshot", "disk", "then")
	m.sh(roundTrip)

	r.cli("attach", "then", "--qmp", m.QMPSocket())
	m.sh("until head -c 1 /dev/vdb >/dev/null 2>&1; do usleep 10000; done")
	m.expect("blockdev --getro /dev/vdb", "1")
	if _, err := m.Run(step(t), "dd if=/tmp/want of=/dev/vdb bs=4k count=1 oflag=direct"); err == nil {
		t.Error("the guest wrote to a snapshot")
	}
	m.sh("head -c 1048576 /dev/vdb | cmp - /tmp/then")
}

func TestUnsharedMemoryIsExplained(t *testing.T) { onEveryQEMU(t, testUnsharedMemory) }

func testUnsharedMemory(t *testing.T, r *rig) {
	socket := r.volume("disk", 16*mib)
	for i, args := range []string{"", "-object memory-backend-memfd,id=ram,size=512M,share=off -machine memory-backend=ram"} {
		// Such a guest may hang on its disk, so its boot is not awaited.
		ctx, giveUp := context.WithCancel(step(t))
		booted := make(chan *guest.VM)
		go func() {
			vm, _ := r.bed.Boot(ctx, guest.Config{QEMU: r.qemu, Disks: []string{socket}, NoSharedMemory: true, Args: strings.Fields(args)})
			booted <- vm
		}()
		func() {
			defer func() {
				giveUp()
				if vm := <-booted; vm != nil {
					vm.Kill()
				}
			}()
			eventually(t, "the daemon explains "+args, func() bool { return strings.Count(r.daemon.Log(), "share=on") > i })
		}()
	}
	r.boot(guest.Config{Disks: []string{socket}}).sh(roundTrip)
}

func expectLog(r *rig, text string) {
	r.t.Helper()
	eventually(r.t, fmt.Sprintf("the daemon logs %q", text), func() bool { return strings.Contains(r.daemon.Log(), text) })
}
