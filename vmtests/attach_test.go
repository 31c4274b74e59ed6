package vmtests

import (
	"fmt"
	"net"
	"os/exec"
	"strings"
	"testing"

	"vhost-dedup/internal/testkit/guest"
)

// refusal runs a command that must fail, and checks what it says.
func (r *rig) refusal(words string, args ...string) {
	r.t.Helper()
	if _, err := r.daemon.Run(step(r.t), args...); err == nil || !strings.Contains(err.Error(), words) {
		r.t.Fatalf("%q gave %v, want an error with %q", args, err, words)
	}
}

// expectNoLeftovers checks that a failed attach or a detach left no socket in QEMU.
func (m *machine) expectNoLeftovers(volume string) {
	m.t.Helper()
	var chardevs []struct{ Label string }
	check(m.t, m.QMP("query-chardev", nil, &chardevs))
	for _, chardev := range chardevs {
		if chardev.Label == "vd-"+volume {
			m.t.Fatalf("QEMU still has the character device of %s", volume)
		}
	}
}

func TestAttachAndDetach(t *testing.T) {
	t.Parallel()
	for machineType, ports := range map[string][]string{
		"pc":  nil,
		"q35": {"-device", "pcie-root-port,id=port1,chassis=1"},
	} {
		t.Run(machineType, func(t *testing.T) {
			onEveryQEMU(t, func(t *testing.T, r *rig) { testAttachAndDetach(t, r, machineType, ports) })
		})
	}
}

func testAttachAndDetach(t *testing.T, r *rig, machineType string, ports []string) {
	r.volume("data", 16*mib)
	r.volume("more", 16*mib)
	m := r.boot(guest.Config{Machine: machineType, Args: ports})
	on := func(command, volume string, flags ...string) []string {
		return append([]string{command, volume, "--qmp", m.QMPSocket()}, flags...)
	}
	// The node appears a moment before it can be opened.
	const awaitDisk = "until head -c 1 /dev/vda >/dev/null 2>&1; do usleep 20000; done"

	r.refusal("nowhere", on("attach", "data", "--bus", "nowhere")...)
	m.expectNoLeftovers("data")
	r.cli(on("attach", "data")...)
	m.sh(awaitDisk + "; echo kept | dd of=/dev/vda conv=fsync")
	r.refusal("already in use", on("attach", "data")...)
	if ports != nil {
		r.refusal("pcie-root-port", on("attach", "more")...)
		m.expectNoLeftovers("more")
	}

	// A hot-plugged disk reconnects like any other.
	check(t, r.daemon.Restart(step(t)))
	m.expect("dd if=/dev/vda bs=512 count=1 iflag=direct 2>/dev/null | head -c 4", "kept")

	r.cli(on("detach", "data")...)
	m.sh("[ ! -e /dev/vda ]")
	m.expectNoLeftovers("data")
	r.refusal("has no volume", on("detach", "data")...)
	r.cli(on("attach", "data")...)
	m.expect(awaitDisk+"; head -c 4 /dev/vda", "kept")

	m.qmp("stop", nil)
	r.refusal("has not released", on("detach", "data", "--timeout", "100ms")...)
	m.qmp("cont", nil)
	r.cli(on("detach", "data")...)
	r.cli("volume", "delete", "data")
}

func TestAttachExplainsUnsharedMemory(t *testing.T) { onEveryQEMU(t, testAttachToUnsharedMemory) }

func testAttachToUnsharedMemory(t *testing.T, r *rig) {
	r.volume("data", 16*mib)
	for _, memory := range []string{
		"",
		"-object memory-backend-memfd,id=ram,size=128M,share=off -machine memory-backend=ram",
		"-object memory-backend-ram,id=ram,size=128M,share=on -machine memory-backend=ram",
		"-object memory-backend-memfd,id=unused,size=128M,share=on",
	} {
		socket := r.bed.Path("qmp")
		args := fmt.Sprintf("-S -nodefaults -display none -m 128 -qmp unix:%s,server=on,wait=off %s", socket, memory)
		qemu, err := r.bed.Start(exec.Command(r.qemuProgram(), strings.Fields(args)...))
		check(t, err)
		check(t, qemu.Await(step(t), func() bool { return accepts(socket) }))
		r.refusal("share=on", "attach", "data", "--qmp", socket)
		qemu.Kill()
	}
}

func accepts(socket string) bool {
	conn, err := net.Dial("unix", socket)
	if err == nil {
		conn.Close()
	}
	return err == nil
}
