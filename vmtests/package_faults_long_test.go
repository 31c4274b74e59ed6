//go:build long

package vmtests

import (
	"strings"
	"testing"
)

// configure restarts the daemon with these settings, whatever comes of that.
func (m *machine) configure(settings ...string) {
	m.t.Helper()
	m.shf("cat >/etc/default/vhost-dedup <<'END'\n%s\nEND\nsystemctl restart vhost-dedup || true", strings.Join(settings, "\n"))
}

// warnings returns what a unit's latest run has logged as a warning or worse.
// It goes by the pid, since the journal cannot tell which unit a line
// is from once its process is gone.
func (m *machine) warnings(unit string) string {
	m.t.Helper()
	return m.shf("journalctl --sync; journalctl -q -o cat -p warning _PID=$(systemctl show -P ExecMainPID %s)", unit)
}

// expectGivenUp requires that systemd will not start a unit again.
func (m *machine) expectGivenUp(unit, status string) {
	m.t.Helper()
	m.shf(`until systemctl -q is-failed %[1]s || [ "$(systemctl show -P NRestarts %[1]s)" -gt 0 ]; do sleep 0.2; done`, unit)
	m.expect("for p in ActiveState NRestarts ExecMainStatus; do systemctl show -P $p "+unit+"; done", "failed\n0\n"+status)
}

func TestPackagedServiceMeetsFaults(t *testing.T) {
	t.Parallel()
	host := bootWithPackages(t)
	host.sh("vhost-dedup volume create a 1G; " + useDisk + "write")
	for _, part := range []struct {
		name string
		test func(*machine)
	}{
		{"crashes", crashesAreRestarted},
		{"out of memory", oomKillerLooksElsewhere},
		{"waiting VM", sandboxedDaemonKnowsAWaitingVM},
		{"warnings", warningsHaveTheirPriority},
		{"bad settings", badSettingsAreNotRetried},
		{"moved pool", rootFollowsTheServicesPool},
	} {
		t.Run(part.name, func(t *testing.T) { part.test(host.in(t)) })
	}
}

func crashesAreRestarted(m *machine) {
	for _, unit := range []string{"vhost-dedup", "vhost-dedup-bridge", "vhost-dedup-agent"} {
		m.shf(`systemctl kill -s SEGV %[1]s
			until systemctl -q is-failed %[1]s || { [ "$(systemctl show -P NRestarts %[1]s)" = 1 ] && systemctl -q is-active %[1]s; }; do sleep 0.2; done`, unit)
		m.expect(allRunning, "active")
		m.shf("grep 'core file size  *0 ' /proc/$(systemctl show -P MainPID %s)/limits", unit)
	}
	m.sh(useDisk + "verify")
	m.sh("journalctl --sync; journalctl -q -p err -t vhost-dedup | grep SIGSEGV")
}

func oomKillerLooksElsewhere(m *machine) {
	for _, unit := range []string{"vhost-dedup", "vhost-dedup-bridge"} {
		m.expect("cd /proc/$(systemctl show -P MainPID "+unit+"); cat oom_score_adj oom_score", "-1000\n0")
	}
}

func sandboxedDaemonKnowsAWaitingVM(m *machine) {
	m.sh(`vhost-dedup volume create b 1M
		systemd-run -q -u vm --uid qemu perl -MIO::Socket::UNIX -e 'my $$s = IO::Socket::UNIX->new("/run/vhost-dedup/b.sock") or die; sleep'
		until ls /run/vhost-dedup/vm@b@*; do sleep 0.2; done
		systemctl stop vhost-dedup`)
	m.refuses(4, "waiting", "vhost-dedup volume delete b")
	m.sh("systemctl start vhost-dedup")
	m.refuses(4, "waiting", "vhost-dedup volume delete b")

	// The VM ends, and another process takes its pid.
	m.sh(`pid=$(systemctl show -P MainPID vm); systemctl stop vm
		until [ "${heir:-}" = $pid ]; do echo $((pid - 1)) >/proc/sys/kernel/ns_last_pid; sleep 60 & heir=$!; done
		vhost-dedup volume delete b`)
}

func warningsHaveTheirPriority(m *machine) {
	m.configure("VHOST_DEDUP_MEMROY=1G", "VHOST_DEDUP_VERIFY_DUPLICATES=yes")
	m.sh(`grep '"verify_duplicates":true' /var/lib/vhost-dedup/daemon.json; systemctl restart vhost-dedup-bridge`)
	for _, unit := range []string{"vhost-dedup", "vhost-dedup-bridge"} {
		if log := m.warnings(unit); !strings.HasPrefix(log, "{") || !strings.Contains(log, "VHOST_DEDUP_MEMORY?") || strings.Contains(log, "ready") {
			m.t.Errorf("the warnings of %s are:\n%s", unit, log)
		}
	}
}

func badSettingsAreNotRetried(m *machine) {
	m.sh("install -d -o vhost-dedup /srv/barred")
	for setting, words := range map[string]string{
		"METRICS=9741":           "HOST:PORT",
		"METRICS=127.0.0.1:80":   "permission denied",
		"VSOCK_PORT=80":          "--vsock-port",
		"VERIFY_DUPLICATES=sure": "yes or no",
		"DATA=/dev/absent":       "/dev/absent",
		"RUN_DIR=/srv/absent":    "--run-dir",
		"SOCKET_GROUP=disk":      "member",
		"POOL=/srv/barred":       "ReadWritePaths",
	} {
		m.configure("VHOST_DEDUP_" + setting)
		m.expectGivenUp("vhost-dedup", "2")
		if log := m.warnings("vhost-dedup"); !strings.Contains(log, words) {
			m.t.Errorf("%s was explained as:\n%s", setting, log)
		}
	}
	m.configure()
	m.sh(useDisk + "verify")

	for _, unit := range []string{"vhost-dedup-bridge", "vhost-dedup-agent"} {
		m.shf(`mkdir /run/systemd/system/%[1]s.service.d
			{ printf '[Service]\nExecStart=\n'; systemctl cat %[1]s | sed -n 's/^ExecStart=.*/& --cid x/p'; } >/tmp/flag.conf
			mv /tmp/flag.conf /run/systemd/system/%[1]s.service.d
			systemctl daemon-reload; systemctl restart %[1]s || true`, unit)
		m.expectGivenUp(unit, "2")
	}
}

func rootFollowsTheServicesPool(m *machine) {
	m.sh(`systemctl stop vhost-dedup; printf 'VHOST_DEDUP_POOL="/srv/my pool"\n' >/etc/default/vhost-dedup`)
	m.refuses(3, "has yet to make its pool", "vhost-dedup volume create c 1M")

	// The recipe of the operations manual.
	m.sh(`mv /var/lib/vhost-dedup '/srv/my pool'
		mkdir -p /etc/systemd/system/vhost-dedup.service.d
		printf '[Service]\nReadWritePaths="/srv/my pool"\n' >/etc/systemd/system/vhost-dedup.service.d/pool.conf
		systemctl daemon-reload; systemctl start vhost-dedup
		vhost-dedup volume create c 1M; [ -S /run/vhost-dedup/c.sock ]`)
	m.sh(useDisk + "verify")
	m.expect("ls /var/lib/vhost-dedup", "")

	const forgetful = "runuser -u forgetful -- vhost-dedup "
	m.sh("useradd -m forgetful")
	m.refuses(3, `"/srv/my pool", use sudo`, forgetful+"volume list")
	m.sh(forgetful + "volume create d 1M 2>&1 | grep 'made a new pool.*use sudo'")
}
