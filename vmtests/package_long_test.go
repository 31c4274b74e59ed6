//go:build long

package vmtests

import (
	"os"
	"path/filepath"
	"testing"

	"vhost-dedup/internal/testkit/guest"
	"vhost-dedup/internal/testkit/testbed"
)

// This installs the last commit, not the working tree.
func TestInstallFromGitServesAGuest(t *testing.T) {
	t.Parallel()
	bed := testbed.ForTest(t)
	clone, prefix := bed.Path("clone"), bed.Path("prefix")
	inCheckout(t, "git", "clone", "file://"+inCheckout(t, "pwd"), clone)
	inCheckout(t, "make", "-C", clone, "install", "PREFIX="+prefix)
	check(t, os.RemoveAll(clone))
	serveAGuestFrom(t, bed, filepath.Join(prefix, "bin"))
}

func TestAlertsFireForTheirFaults(t *testing.T) {
	t.Parallel()
	promtool, err := guest.HostProgram(t.Context(), "promtool")
	check(t, err)
	inCheckout(t, promtool, "test", "rules", "packaging/alerts_test.yml")
}

const (
	useDisk    = "runuser -u qemu -- /usr/local/bin/diskuser /run/vhost-dedup/a.sock "
	allRunning = "systemctl is-active vhost-dedup vhost-dedup-bridge vhost-dedup-agent | uniq"
)

// bootWithPackages installs the packages in a Debian guest, so that systemd
// really applies the units. There a front end stands in for QEMU.
func bootWithPackages(t *testing.T) *machine {
	t.Helper()
	r := newRig(t)
	rootDisk, err := guest.RootDisk(t.Context())
	check(t, err)
	r.cli("volume", "import", "host", rootDisk)
	bin := r.bed.Path("bin")
	inCheckout(t, "env", "CGO_ENABLED=0", "go", "build", "-trimpath", "-o", bin+"/", "./cmd/...", "./vmtests/testdata/diskuser", "./vmtests/testdata/s3server")
	built := func(name string) func() (string, error) {
		return func() (string, error) { return filepath.Join(bin, name), nil }
	}
	staged := r.bed.Path("staged")
	inCheckout(t, "packaging/install.sh", "daemon", staged, "/usr/local", bin)
	inCheckout(t, "tar", "-cf", staged+".tar", "-C", staged, "usr")
	m := r.boot(guest.Config{
		Firmware: guest.SeaBIOS, MemoryMiB: 1024,
		Disks: []string{r.daemon.Socket("host"), r.volume("spare", 256*mib)}, Vsock: r.bridge("host"),
		Files: map[string]string{
			"/root/daemon.deb":        packageOf(t, built("vhost-dedup")),
			"/root/installed.tar":     staged + ".tar",
			"/root/agent.deb":         packageOf(t, built("vhost-dedup-agent")),
			"/usr/local/bin/diskuser": filepath.Join(bin, "diskuser"),
			"/usr/local/bin/s3server": filepath.Join(bin, "s3server"),
		},
	})
	m.sh("apt install -y /root/daemon.deb /root/agent.deb; useradd -r qemu; usermod -aG vhost-dedup qemu")
	m.expect(allRunning, "active")
	eventually(t, "the packaged agent calls the host", func() bool { return r.stats().Agents == 1 })
	return m
}

func TestPackagedServiceUnderSystemd(t *testing.T) {
	t.Parallel()
	m := bootWithPackages(t)
	const bridgePID = "systemctl show -P MainPID vhost-dedup-bridge"
	m.expect("stat -c %U /proc/$(systemctl show -P MainPID vhost-dedup)", "vhost-dedup")
	m.expect("systemctl is-enabled vhost-dedup-scrub.timer; systemctl is-active vhost-dedup-scrub.timer", "enabled\nactive")
	m.sh("vhost-dedup volume create a 1G; vhost-dedup stats | grep 'io_uring with direct'; vhost-dedup qemu-args a | grep vsock-bridge")
	m.sh(useDisk + "write")
	m.sh("runuser -u qemu -- sh -c '[ -w /run/vhost-dedup/vsock-bridge ] && [ ! -w /run/vhost-dedup/control ] && [ ! -x /var/lib/vhost-dedup ]'")
	bridge := m.sh(bridgePID)

	m.sh(`systemctl kill -s KILL vhost-dedup
		until [ "$(systemctl show -P NRestarts vhost-dedup)" = 1 ] && systemctl -q is-active vhost-dedup; do sleep 0.2; done`)
	m.sh(useDisk + "verify")

	// Root works on the stopped pool, and the service can still open it.
	m.sh("systemctl stop vhost-dedup; vhost-dedup volume import b /usr/bin/vhost-dedup-agent; vhost-dedup check --data --repair")
	m.expect("find /var/lib/vhost-dedup ! -user vhost-dedup", "")
	m.sh("systemctl start vhost-dedup; [ -S /run/vhost-dedup/b.sock ]")

	m.sh("dpkg -i /root/daemon.deb")
	m.expect(allRunning, "active")
	m.expect(bridgePID, bridge)
	m.sh(useDisk + "verify")

	// The recipe of the operations manual for data on a device of its own.
	m.refuses(2, "does not see the same", "vhost-dedup move-data /var/tmp/data") // the service has its own
	m.refuses(2, "ReadWritePaths=", "vhost-dedup move-data /srv/data")
	m.refuses(2, "DeviceAllow=", "vhost-dedup move-data /dev/vdb")
	m.refuses(3, "no device", "vhost-dedup move-data /dev/vdz")
	m.sh(`echo 'KERNEL=="vdb", OWNER="vhost-dedup"' >/etc/udev/rules.d/90-vhost-dedup.rules
		udevadm control --reload; udevadm trigger --settle /dev/vdb
		mkdir /etc/systemd/system/vhost-dedup.service.d
		printf '[Service]\nDeviceAllow=/dev/vdb rw\n' >/etc/systemd/system/vhost-dedup.service.d/data.conf
		printf 'VHOST_DEDUP_METRICS=127.0.0.1:9741\n' >>/etc/default/vhost-dedup
		systemctl daemon-reload; timeout 60 systemctl restart vhost-dedup || { journalctl -u vhost-dedup | tail; false; }
		vhost-dedup move-data /dev/vdb; [ ! -e /var/lib/vhost-dedup/data ]; vhost-dedup scrub`)
	m.sh(useDisk + "verify")
	m.sh("mknod /dev/alias b $(stat -c '%Hr %Lr' /dev/vdb); systemctl stop vhost-dedup")
	m.refuses(2, "a pool's data", "vhost-dedup volume export a - >/dev/alias")
	m.sh("vhost-dedup check --data; systemctl start vhost-dedup")

	m.sh("dpkg --purge vhost-dedup vhost-dedup-agent")
	m.expect(allRunning+" || true", "inactive")

	// What "make install" lays out takes over the pool that the purge has kept.
	m.sh(`tar -xf /root/installed.tar --no-same-owner -C /; systemd-sysusers
		systemctl enable --now vhost-dedup vhost-dedup-bridge`)
	m.sh(useDisk + "verify")
}

// The recipes of the page on backups. The key is root's alone, in a place that the
// service cannot see.
func TestPackagedServiceUsesStores(t *testing.T) {
	t.Parallel()
	m := bootWithPackages(t)
	const (
		settings = `export VHOST_DEDUP_STORE_KEY_FILE=/root/store.key AWS_ENDPOINT_URL=http://127.0.0.1:9000 AWS_ACCESS_KEY_ID=id AWS_SECRET_ACCESS_KEY=hushhush
			`
		roundTrip = `export VHOST_DEDUP_STORE=%s
			vhost-dedup volume push a; vhost-dedup volume delete a
			vhost-dedup volume pull a --lazy; systemctl restart vhost-dedup
			` + useDisk + `verify
			until vhost-dedup volume info a | grep 'not needed'; do sleep 0.2; done
			vhost-dedup store check --data; vhost-dedup store prune`
	)
	m.sh("vhost-dedup volume create a 1G; " + useDisk + "write")
	m.sh(settings + "install -d -o vhost-dedup -m 700 /srv/store; vhost-dedup store init --store /srv/store; vhost-dedup store init --store /var/tmp/store")
	m.refuses(2, "ReadWritePaths=", settings+"vhost-dedup volume push a --store /srv/store")
	m.refuses(3, "the service sees none", settings+"vhost-dedup volume push a --store /var/tmp/store")
	m.sh(`mkdir /etc/systemd/system/vhost-dedup.service.d
		printf '[Service]\nReadWritePaths=-/srv/store\n' >/etc/systemd/system/vhost-dedup.service.d/store.conf
		systemctl daemon-reload; systemctl restart vhost-dedup`)
	m.shf(settings+roundTrip, "/srv/store")

	m.sh(settings + "systemd-run s3server; vhost-dedup store init --store s3://store/vms")
	m.shf(settings+roundTrip, "s3://store/vms")
	m.expect("find /var/lib/vhost-dedup /srv/store ! -user vhost-dedup", "")
	m.expect("journalctl | grep -c -e hushhush -e $(cat /root/store.key) || true", "0")
}
