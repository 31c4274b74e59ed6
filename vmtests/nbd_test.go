package vmtests

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/guest"
)

// nbdShell has the function "uri", which gives a volume's.
func (r *rig) nbdShell() shell {
	return r.shell(`BASH_FUNC_uri%%=() { echo "nbd+unix:///$1?socket=` + r.daemon.RunPath("nbd") + `"; }`)
}

// sparseImage makes the file "image", of 16 MiB with 3 MiB of data in two places.
const sparseImage = `truncate -s 16M image
	for at in 1 8 9; do dd if=/dev/urandom of=image bs=1M seek=$at count=1 conv=notrunc status=none; done
	`

func TestQEMUToolsOverNBD(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.volume("disk", 16*mib)
	s := r.nbdShell()
	s.sh(sparseImage + `qemu-io -f raw -c 'write -P 7 1 15M' -c 'read -P 7 4097 9M' -c 'write -z -n 5 70000' -c 'read -P 0 5 70000' $(uri disk)
		qemu-img convert -n -f raw -O raw image $(uri disk)
		qemu-img compare -f raw -F raw image $(uri disk)
		qemu-img convert -f raw -O qcow2 $(uri disk) copy.qcow2; qemu-img compare image copy.qcow2`)
	assert.Equal(t, "blocks stored", r.stats().LogicalBlocks, 3*mib/blockSize)
	assert.Equal(t, "runs of data", s.sh(`qemu-img map -f raw --output=json $(uri disk) | grep -c '"data": true'`), "2")
	expectText(t, s.sh("qemu-nbd --list --socket "+r.daemon.RunPath("nbd")), "export: 'disk'", "fast-zero", "multi", "max block: 33554432", "base:allocation")
}

func TestLibnbdToolsOverNBD(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.volume("web1", 16*mib)
	s := r.nbdShell()
	s.sh(sparseImage + `nbdcopy --connections=4 --threads=4 --flush image $(uri web1)
		nbdcopy $(uri web1) copy; cmp image copy
		for ability in flush fua trim zero fast-zero multi-conn; do nbdinfo --can $ability $(uri web1); done
		vhost-dedup volume snapshot web1 web1-monday; nbdinfo --is read-only $(uri web1-monday)
		qemu-io -f raw -c 'write 8M 8k' $(uri web1); vhost-dedup volume snapshot web1 web1-tuesday`)
	expectText(t, s.sh("nbdinfo --list $(uri '')"), `export="web1"`, `export="web1-monday"`, "qemu:dirty-bitmap:web1-monday")
	words := func(script string) string { return strings.Join(strings.Fields(s.sh(script)), " ") }
	expectText(t, words("nbdinfo --map --totals $(uri web1)"), "3145728 18.8% 0 data")
	changed := strings.ReplaceAll(recipe(t, "nbd.md", "See what has changed since a snapshot"), "/run/vhost-dedup", r.daemon.RunPath(""))
	assert.Equal(t, "what has changed", words(changed), "0 8388608 0 clean 8388608 8192 1 dirty 8396800 8380416 0 clean")
}

func TestNBDFuse(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.volume("disk", 16*mib)
	s := r.nbdShell()
	s.sh(sparseImage + "mkdir mount")
	fuse, err := r.bed.Start(s.command(context.Background(), "exec nbdfuse --pidfile ready mount/disk $(uri disk)"))
	check(t, err)
	defer func() { _ = s.command(context.Background(), "fusermount3 -uz mount").Run() }() // needed only after a failure
	check(t, fuse.Await(step(t), func() bool { _, err := os.Stat(filepath.Join(s.dir, "ready")); return err == nil }))
	s.sh(`dd if=image of=mount/disk bs=1M conv=notrunc,fsync status=none
		for file in image mount/disk; do printf odd | dd of=$file bs=1 seek=4095 conv=notrunc,fsync status=none; done
		cmp image mount/disk; nbdcopy $(uri disk) - | cmp - image`)
	expectText(t, r.cli("volume", "info", "disk"), "(nbdfuse)")
	s.sh("fusermount3 -u mount")
	check(t, fuse.Wait())
	s.sh("vhost-dedup volume export disk - | cmp - image; vhost-dedup volume delete disk")
}

// Each job is a process, and their ranges share blocks.
func TestFioOverNBD(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.volume("disk", 64*mib)
	r.nbdShell().sh(`fio --name=job --ioengine=nbd --uri=$(uri disk) --rw=randwrite --bsrange=512-64k --iodepth=32 --fsync=100 \
		--numjobs=4 --size=4000256 --offset_increment=4000256 --verify=crc32c --verify_fatal=1 --minimal`)
	check(t, r.daemon.Stop())
	r.cli("check", "--data")
}

// bootOnNBD boots a guest with what qemu-args prints.
func (r *rig) bootOnNBD(c guest.Config, volumes ...string) *machine {
	r.t.Helper()
	c.NoSharedMemory, c.Args = true, r.qemuArgs(append(volumes, "--nbd")...)
	return r.boot(c)
}

func TestDaemonKillsOnlyPauseAGuestOnNBD(t *testing.T) {
	onEveryQEMU(t, func(t *testing.T, r *rig) {
		r.volume("disk", 64*mib)
		verifyThroughKills(t, r, r.bootOnNBD(guest.Config{CPUs: 2, Tools: []guest.Tool{guest.Fio}}, "disk"))
	})
}

func TestGuestOnNBD(t *testing.T) {
	t.Parallel()
	r := newRig(t, "--max-data", "8M", "--when-full", "wait")
	long := strings.Repeat("x", 40)
	r.volume("filler", 8*mib)
	r.cli("volume", "create", long, "16M", "--sector-size", "4096")
	r.cli("volume", "snapshot", "filler", "old")
	s, m := r.nbdShell(), r.bootOnNBD(guest.Config{}, long, "old")
	var volumes []struct{ Serial string }
	check(t, json.Unmarshal([]byte(r.cli("volume", "list", "--json")), &volumes))
	m.expect("cd /sys/block; cat vda/serial; cat vda/queue/logical_block_size vdb/ro", volumes[2].Serial+"4096\n1")
	expectText(t, s.sh(fmt.Sprintf("! nbdinfo $(uri %s) 2>&1; qemu-img info $(uri %[1]s) 2>&1 || true", long)), "in use by an NBD client")
	if _, err := r.bed.Boot(step(t), guest.Config{Disks: []string{r.daemon.Socket(long)}}); err == nil {
		t.Fatal("a second VM has got the volume")
	}

	// A full pool pauses the VM, as a full disk would under qcow2.
	s.sh("head -c 8M /dev/urandom | nbdcopy - $(uri filler)")
	m.sh("(dd if=/dev/urandom of=/dev/vda bs=1M count=1 oflag=direct; echo $? >/tmp/status) >/dev/null 2>&1 </dev/null & true")
	eventually(t, "QEMU pauses", func() bool {
		var state struct{ Status string }
		check(t, m.QMP("query-status", nil, &state))
		return state.Status == "io-error"
	})
	r.cli("volume", "delete", "filler")
	m.qmp("cont", nil)
	m.expect("until [ -s /tmp/status ]; do sleep 0.1; done; cat /tmp/status", "0")
	m.sh("blkdiscard /dev/vda")
	assert.Equal(t, "blocks after a trim", r.stats().LogicalBlocks, 0)
}

func TestLibvirtGuestOnNBDOutlastsAKill(t *testing.T) {
	t.Parallel()
	l := newLibvirt(t)
	l.volume("web", 16*mib)
	l.start(l.cli("qemu-args", "web", "--nbd", "--libvirt", "--ram", "512M"), "while dd if=/dev/urandom of=/dev/vda bs=4k count=1 oflag=direct; do usleep 50000; done")
	for range 2 {
		assert.Within(t, timeout, "the guest writes", func() bool { return l.stats().BlocksWritten > 1 })
		check(t, l.daemon.Kill())
		check(t, l.daemon.Start(step(t)))
	}
}
