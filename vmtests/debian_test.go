//go:build long

package vmtests

import (
	"fmt"
	"testing"

	"golang.org/x/sync/errgroup"

	"vhost-dedup/internal/testkit/guest"
	"vhost-dedup/internal/testkit/testbed"
)

// TestDebianClones follows an operator: it imports a Debian disk, installs the
// agent's package, and boots clones under both firmwares. It logs the space and
// the disk reads that four clones take against one.
func TestDebianClones(t *testing.T) {
	disk, err := guest.RootDisk(t.Context())
	check(t, err)
	r := newRig(t, borrowingAlone...)
	r.cli("volume", "import", "golden", disk)
	golden := r.boot(guest.Config{
		Firmware: guest.SeaBIOS, Disks: []string{r.daemon.Socket("golden")},
		Files: map[string]string{"/tmp/agent.deb": agentPackage(t)},
	})
	golden.sh("dpkg --install /tmp/agent.deb; rm /tmp/agent.deb; fstrim /")
	check(t, golden.PowerOff(step(t)))
	image := r.stats()
	t.Logf("the image: %d MiB mapped, %d MiB distinct", toMiB(image.LogicalBlocks), toMiB(image.PhysicalBlocks))

	one := bootClones(r, "single", guest.SeaBIOS)
	r.cli("volume", "delete", "single0")
	four := bootClones(r, "clone", guest.SeaBIOS, guest.OVMF, guest.SeaBIOS, guest.OVMF)
	after := r.stats()
	t.Logf("the image and four booted clones: %d MiB mapped, %d MiB distinct", toMiB(after.LogicalBlocks), toMiB(after.PhysicalBlocks))

	if after.PhysicalBlocks > image.PhysicalBlocks*5/4 {
		t.Errorf("four clones took %d blocks on top of the image's %d", after.PhysicalBlocks-image.PhysicalBlocks, image.PhysicalBlocks)
	}
	// With no borrowing it would be four times as many.
	if four.BlocksReadDisk > 3*one.BlocksReadDisk {
		t.Errorf("four clones read %d blocks from the disk, and one read %d", four.BlocksReadDisk, one.BlocksReadDisk)
	}
	check(t, r.daemon.Stop())
	r.cli("check", "--data")
}

// bootClones boots one new clone for each firmware, all at once, and powers them
// off again. It returns what the daemon counted while they booted.
func bootClones(r *rig, prefix string, firmwares ...guest.Firmware) testbed.Counters {
	t := r.t
	t.Helper()
	var configs []guest.Config
	for i, firmware := range firmwares {
		name := fmt.Sprint(prefix, i)
		r.cli("volume", "clone", "golden", name)
		configs = append(configs, guest.Config{Firmware: firmware, Disks: []string{r.daemon.Socket(name)}, Vsock: r.bridge(name)})
	}
	vms := make([]*guest.VM, len(configs))
	counted := r.during(func() {
		boots, ctx := errgroup.WithContext(step(t))
		for i, config := range configs {
			boots.Go(func() (err error) {
				vms[i], err = r.bed.Boot(ctx, config)
				return err
			})
		}
		check(t, boots.Wait())
	})
	t.Logf("booting %v: guests read %d blocks; %d from the disk in %d requests, %d borrowed, %d shared",
		firmwares, counted.BlocksRead, counted.BlocksReadDisk, counted.DiskReads, counted.BlocksReadBorrowed, counted.BlocksReadShared)

	eventually(t, "every clone's agent is connected", func() bool { return r.stats().Agents == int64(len(vms)) })
	for i, vm := range vms {
		m := &machine{VM: vm, t: t}
		m.expect("systemctl is-system-running --wait; systemctl is-active vhost-dedup-agent", "running\nactive")
		m.expect(fmt.Sprintf("if [ -d /sys/firmware/efi ]; then echo %s; else echo %s; fi", guest.OVMF, guest.SeaBIOS), string(firmwares[i]))
		check(t, vm.PowerOff(step(t)))
	}
	return counted
}

// agentPackage returns the agent's Debian package.
func agentPackage(t *testing.T) string {
	t.Helper()
	return packageOf(t, testbed.ForTest(t).AgentBinary)
}

func toMiB(blocks int64) int64 { return blocks * blockSize / mib }
