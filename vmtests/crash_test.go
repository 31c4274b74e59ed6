package vmtests

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"vhost-dedup/internal/testkit/guest"
)

// TestDaemonKillsOnlyPauseTheGuest never flushes: a completed write must
// outlive the daemon regardless. A request that was lost would hang fio, one
// that completed twice would break the guest's ring, and a lost write would
// fail verification.
func TestDaemonKillsOnlyPauseTheGuest(t *testing.T) { onEveryQEMU(t, testKills) }

func testKills(t *testing.T, r *rig) {
	verifyThroughKills(t, r, r.boot(guest.Config{CPUs: 2, Disks: []string{r.volume("disk", 64*mib)}, Tools: []guest.Tool{guest.Fio}}))
}

func verifyThroughKills(t *testing.T, r *rig, m *machine) {
	const kills = 20

	// Each pass has a pattern of its own, so that a block left over from an
	// earlier pass cannot verify.
	m.sh(`cat >/tmp/job <<END
[global]
filename=/dev/vda
ioengine=libaio
direct=1
iodepth=32
rw=randwrite
bsrange=512-32k
size=8M
offset_increment=8M
numjobs=2
verify=pattern
verify_fatal=1
END`)
	done := make(chan error, 1)
	go func() {
		_, err := m.Run(step(t), `pass=1000; until [ -e /tmp/stop ]; do
			pass=$((pass + 1))
			{ cat /tmp/job; echo "[pass]"; echo "verify_pattern=0x$pass%o"; } | fio --minimal -
		done`)
		done <- err
	}()

	random := rand.New(rand.NewPCG(1, 2))
	for kill := range kills + 1 {
		// The counters start again with each daemon.
		eventually(t, fmt.Sprintf("the guest writes again after %d kills", kill), func() bool {
			select {
			case err := <-done:
				t.Fatalf("fio ended after %d kills: %v", kill, err)
			default:
			}
			return r.stats().BlocksWritten > 0
		})
		time.Sleep(time.Duration(random.IntN(20)) * time.Millisecond)
		if kill < kills {
			check(t, r.daemon.Kill())
		} else {
			check(t, r.daemon.Stop()) // as an upgrade would
		}
		check(t, r.daemon.Start(step(t)))
	}
	m.sh("touch /tmp/stop")
	check(t, <-done)

	m.expect("dmesg | grep -E 'I/O error|is not a head|out of range' || true", "")
	check(t, m.PowerOff(step(t)))
	check(t, r.daemon.Stop())
	r.cli("check", "--data")
}

// No daemon that is killed can spare QEMU 7.2 its hang-up.
func TestKillWhilePaused(t *testing.T) {
	onEveryQEMU(t, func(t *testing.T, r *rig) {
		config := guest.Config{Disks: []string{r.volume("disk", 16*mib)}}
		m := r.boot(config)
		m.sh("echo kept | dd of=/dev/vda conv=fsync")
		m.qmp("stop", nil)
		check(t, r.daemon.Kill())
		check(t, r.daemon.Start(step(t)))
		r.awaitAttached()
		m.qmp("cont", nil)
		if r.qemu == guest.Debian12QEMU {
			expectLog(r, "QEMU must be restarted")
			m.Kill()
			m = r.boot(config)
		}
		m.expect("dd if=/dev/vda bs=512 count=1 iflag=direct 2>/dev/null | head -c 4", "kept")
	})
}

// A QEMU that was never told of a restart must not hold its volume beyond its life.
func TestVolumeOfAPausedVMIsFreeOnceThatEnds(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.qemu = guest.Debian12QEMU
	config := guest.Config{Disks: []string{r.volume("disk", 16*mib)}}
	m := r.boot(config)
	m.qmp("stop", nil)
	check(t, r.daemon.Restart(step(t)))
	m.Kill()
	r.boot(config).sh(roundTrip)
}
