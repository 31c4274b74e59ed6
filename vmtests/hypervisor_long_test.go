//go:build long

package vmtests

import (
	"strings"
	"testing"

	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/guest"
)

// The host of VMs is itself a guest, since these need a kernel's drivers and security modules.
func TestPackageOnAHypervisor(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.cli("volume", "import", "host", assert.Must(guest.HypervisorDisk(t.Context())))
	// A whole system can take more than one step's time to boot on a busy host.
	vm, err := r.bed.Boot(t.Context(), guest.Config{
		Firmware: guest.SeaBIOS, MemoryMiB: 2048, Disks: []string{r.daemon.Socket("host"), r.volume("spare", 1024*mib)},
		Files: map[string]string{"/root/daemon.deb": packageOf(t, r.bed.Binary)},
	})
	check(t, err)
	m := &machine{VM: vm, t: t}
	m.sh("dpkg -i /root/daemon.deb; usermod -aG vhost-dedup libvirt-qemu")
	t.Run("NBD driver", func(t *testing.T) { testLinuxNBDDriver(m.in(t)) })
	t.Run("AppArmor", func(t *testing.T) { testAppArmor(m.in(t)) })
	t.Run("LUKS", func(t *testing.T) { testPoolOnLUKS(m.in(t)) })
	m.sh("dpkg --purge vhost-dedup")
	m.expect("grep -rl vhost-dedup /etc/apparmor.d/local /etc/apparmor.d/abstractions || true", "")
}

func testLinuxNBDDriver(m *machine) {
	connect := recipe(m.t, "nbd.md", "Use a volume as a block device")
	m.sh("vhost-dedup volume create data 256M\n" + connect)
	sum := m.sh(`mkfs.ext4 -q /dev/nbd0; mount /dev/nbd0 /mnt
		dd if=/dev/urandom of=/mnt/file bs=1M count=8 status=none; cp /mnt/file /mnt/copy; md5sum </mnt/file; umount /mnt`)
	m.refuses(4, "in use by an NBD client", "vhost-dedup volume delete data")
	m.sh("nbd-client -d /dev/nbd0; systemctl kill -s KILL vhost-dedup; systemctl restart vhost-dedup\n" + connect)
	m.expect("e2fsck -fn /dev/nbd0 >/dev/null 2>&1; mount /dev/nbd0 /mnt; md5sum </mnt/copy", sum)
	m.sh("rm /mnt/file /mnt/copy; sync; fstrim /mnt; umount /mnt; nbd-client -d /dev/nbd0")
	mapped := m.number(`vhost-dedup volume info data --json | sed -n 's/.*"mapped_blocks": \([0-9]*\).*/\1/p'`)
	assert.True(m.t, "the trim has freed the files", mapped < 4*mib/blockSize)
	m.expect("dmesg | grep 'I/O error, dev nbd' || true", "")
}

// This kernel does not check the path of a socket that a process connects to. One that does asks
// for the same rights as an open for reading and writing, so that shows what a domain's profile allows.
func testAppArmor(m *machine) {
	const (
		rules   = "/etc/apparmor.d/abstractions/libvirt-qemu.d/vhost-dedup"
		refused = "Permission denied"
		allowed = "No such device or address" // what opening a socket comes to
	)
	m.sh("vhost-dedup volume create web 16M")
	start := func(flags string) {
		m.sh("vhost-dedup qemu-args web --libvirt --ram 128M " + flags + ` >/root/web.xml; virsh create --paused /root/web.xml
			grep '^libvirt-.* (enforce)' /proc/$(cat /run/libvirt/qemu/web.pid)/attr/current`)
	}
	expect := func(pattern, want string) {
		m.expect(`profile=$(cut -d' ' -f1 /proc/$(cat /run/libvirt/qemu/web.pid)/attr/current)
			for socket in /run/vhost-dedup/`+pattern+`; do
				test -S $socket
				aa-exec -p $profile -- /bin/dash -c "exec 3<>$socket" 2>&1 | sed 's/.*: //' || true
			done | sort -u`, want)
	}
	m.sh("mv " + rules + " /root/rules")
	start("--vsock none")
	expect("web.sock", refused)
	expect("nbd", refused)
	m.sh(`dmesg | grep 'apparmor="DENIED".*/run/vhost-dedup/web.sock'; virsh destroy web; mv /root/rules ` + rules)

	start("--vsock bridge")
	for _, pattern := range []string{"web.sock", "nbd", "*vsock-bridge"} {
		expect(pattern, allowed)
	}
	expect("control", refused)
	m.sh("virsh destroy web")
	start("--nbd")
	m.sh("virsh destroy web")
}

func testPoolOnLUKS(m *machine) {
	const secret = "a guest's secret"
	// The emulator would take minutes over the usual key derivation.
	steps := strings.NewReplacer("/dev/sdb", "/dev/vdb", "luksFormat", "luksFormat --pbkdf pbkdf2 --pbkdf-force-iterations 1000").
		Replace(recipe(m.t, "encryption.md", "Put a pool on LUKS"))
	m.sh("vhost-dedup volume import old /usr/bin/perl\n" + steps)
	m.shf(`echo "%s" >/dev/shm/image; vhost-dedup volume import new /dev/shm/image --format raw; vhost-dedup stats | grep 'with direct I/O'; sync`, secret)
	check(m.t, m.Reboot(m.t.Context()))
	m.expect("systemctl is-active vhost-dedup; findmnt -no SOURCE /var/lib/vhost-dedup", "active\n/dev/mapper/pool")
	m.expect("vhost-dedup volume export new - | head -n 1; vhost-dedup scrub >/dev/null", secret)
	m.sh("vhost-dedup volume export old /root/old; cmp -n $(stat -Lc %s /usr/bin/perl) /root/old /usr/bin/perl")

	// Without its disk the service must not start, or it would make a new pool.
	m.sh("systemctl stop /var/lib/vhost-dedup; systemctl stop systemd-cryptsetup@pool; test ! -e /dev/mapper/pool")
	m.sh("mv /etc/cryptsetup-keys.d/pool.key /root; sed -i 's/discard/discard,headless/' /etc/crypttab; systemctl daemon-reload")
	m.refuses(1, "dependency", "systemctl start vhost-dedup")
	m.expect("ls /var/lib/vhost-dedup", "")
}
