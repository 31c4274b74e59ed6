package vmtests

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// libvirt keeps the domain's monitor to itself, so the bridge's device is plugged
// through a second one.
func TestLibvirtSavesRestoresAndMigrates(t *testing.T) {
	t.Parallel()
	l := newLibvirt(t)
	r, monitor := l.rig, filepath.Join(l.user.home, "qmp")
	r.volume("web", 16*mib)
	r.bridge("web")
	domain := strings.NewReplacer(
		"<domain ", `<domain xmlns:qemu="http://libvirt.org/schemas/domain/qemu/1.0" `,
		"<devices>", "<devices><emulator>"+l.migratableQEMU()+"</emulator>",
		"</domain>", `<qemu:commandline><qemu:arg value="-qmp"/><qemu:arg value="unix:`+monitor+`,server=on,wait=off"/></qemu:commandline></domain>`,
	).Replace(r.cli("qemu-args", "web", "--libvirt", "--ram", "256M", "--vsock", "none"))
	l.start(domain, `vhost-dedup-agent &
		round=0; while :; do
			round=$((round + 1))
			yes $round | head -c 65536 >/tmp/want
			dd if=/tmp/want of=/dev/vda bs=64k oflag=direct 2>/dev/null
			dd if=/dev/vda bs=64k count=1 iflag=direct 2>/dev/null | cmp - /tmp/want || poweroff -f
			usleep 100000
		done`)
	expectWrites := func() {
		t.Helper()
		enough := r.stats().BlocksWritten + 32
		eventually(t, "the guest goes on writing", func() bool { return r.stats().BlocksWritten > enough })
	}
	expectAgent := func() {
		t.Helper()
		r.cli("attach", "web", "--bridge", "--qmp", monitor)
		eventually(t, "the agent calls", func() bool { return r.stats().Agents == 1 })
		r.cli("detach", "--bridge", "--qmp", monitor)
	}
	expectWrites()
	expectAgent()

	l.virsh("managedsave web")
	check(t, r.daemon.Restart(step(t)))
	l.virsh("start web")
	expectWrites()
	l.virsh("save web saved")
	l.virsh("restore saved")
	expectWrites()
	expectAgent()
	r.expectNoWarning()

	second, _ := r.anotherHost([]string{"web"})
	other := second.withLibvirt()
	l.migrate(other)
	r = second
	expectWrites()
	other.migrate(l)
	r = l.rig
	expectWrites()
	r.expectNoWarning()
	second.expectNoWarning()

	// If it was saved between a write and its read, the guest now finds other content, and ends.
	l.virsh("destroy web")
	served := func() int64 { stats := r.stats(); return stats.BlocksRead + stats.BlocksWritten }
	before := served()
	l.virsh("restore saved")
	expectLog(r, "has changed since this VM was saved")
	eventually(t, "it is served all the same", func() bool { return served() > before })
}

// migratableQEMU returns a program that adds 8 KiB to a RAM of 256 MiB, which libvirt
// would round. See guest.Config.Migratable.
func (l libvirt) migratableQEMU() string {
	l.t.Helper()
	path := filepath.Join(l.user.home, "qemu")
	check(l.t, os.WriteFile(path, []byte(`#!/bin/bash
for arg; do
	[[ $last = -m ]] && arg=262152k
	args+=("${arg/:268435456/:268443648}") last=$arg
done
exec qemu-system-x86_64 "${args[@]}"
`), 0o755))
	return path
}

func (l libvirt) migrate(to libvirt) {
	l.t.Helper()
	l.virsh("dumpxml --migratable web | sed 's|" + l.daemon.Socket("web") + "|" + to.daemon.Socket("web") + "|' >moved.xml")
	l.virsh("migrate --live web 'qemu+unix:///session?socket=" + to.socket + "' --xml moved.xml --migrateuri unix://" + filepath.Join(to.user.home, "migration"))
}
