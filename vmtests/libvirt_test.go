package vmtests

import (
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"vhost-dedup/internal/testkit/guest"
	"vhost-dedup/internal/testkit/testbed"
)

// account is an unprivileged user with a home in the test's bed: the test's own
// user, or nobody if that is root.
type account struct {
	t        *testing.T
	home     string
	uid, gid int
}

func newAccount(t *testing.T, bed *testbed.Bed) account {
	t.Helper()
	a := account{t, bed.Path("home"), os.Getuid(), os.Getgid()}
	if a.uid == 0 {
		a.uid, a.gid = 65534, 65534
	}
	check(t, os.Chmod(bed.Dir, 0o755))
	check(t, os.Mkdir(a.home, 0o700))
	check(t, os.Chown(a.home, a.uid, a.gid))
	return a
}

// command prepares a shell script that sees nothing of the real user's session.
func (a account) command(script string) *exec.Cmd {
	cmd := exec.Command("sh", "-ec", script)
	cmd.Dir = a.home
	cmd.Env = []string{
		"PATH=/usr/sbin:/usr/bin:/sbin:/bin", "HOME=" + a.home, "XDG_RUNTIME_DIR=" + a.home,
		"XDG_CONFIG_HOME=" + a.home, "XDG_CACHE_HOME=" + a.home, "LIBVIRT_AUTOSTART=0",
		"DBUS_SESSION_BUS_ADDRESS=disabled:", "DBUS_SYSTEM_BUS_ADDRESS=disabled:",
	}
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	if a.uid != os.Getuid() {
		cmd.SysProcAttr.Credential = &syscall.Credential{Uid: uint32(a.uid), Gid: uint32(a.gid)}
	}
	return cmd
}

func (a account) sh(script string) string {
	a.t.Helper()
	out, err := a.command(script).CombinedOutput()
	if err != nil {
		a.t.Fatalf("%s: %v\n%s", script, err, out)
	}
	return string(out)
}

// prepareKernel puts the files "kernel" and "initrd" in the account's home, for
// a guest that runs script, and returns the kernel's command line.
func (a account) prepareKernel(script string, files map[string]string) string {
	a.t.Helper()
	runner := filepath.Join(a.home, "runner")
	check(a.t, os.WriteFile(runner, []byte("#!/bin/sh\n"+script+"\n"), 0o755))
	config := guest.Config{
		Modules: []string{"vmw_vsock_virtio_transport"},
		Files:   map[string]string{"/usr/local/sbin/guest-runner": runner},
	}
	maps.Copy(config.Files, files)
	initrd := filepath.Join(a.home, "initrd")
	kernel, cmdline, err := config.WriteInitramfs(step(a.t), initrd)
	check(a.t, err)
	check(a.t, os.Chown(initrd, a.uid, a.gid))
	image, err := os.ReadFile(kernel)
	check(a.t, err)
	check(a.t, os.WriteFile(filepath.Join(a.home, "kernel"), image, 0o644))
	return cmdline
}

// libvirt runs in session mode with private directories and no network. Where
// the test is root, QEMU is another user than the daemon, as it usually is.
type libvirt struct {
	*rig
	user   account
	socket string
}

func newLibvirt(t *testing.T) libvirt {
	t.Helper()
	return newRig(t).withLibvirt()
}

func (r *rig) withLibvirt() libvirt {
	t := r.t
	t.Helper()
	user := newAccount(t, r.bed)
	r.daemon.Flags = []string{"--socket-group", strconv.Itoa(user.gid)}
	check(t, r.daemon.Restart(step(t)))
	user.sh(`mkdir libvirt; echo 'stdio_handler = "file"' >libvirt/qemu.conf
		echo "host_uuid = \"$(cat /proc/sys/kernel/random/uuid)\"" >libvirt/libvirtd.conf`) // so that two pass for two hosts
	libvirtd, err := r.bed.Start(user.command("exec libvirtd"))
	check(t, err)
	socket := filepath.Join(user.home, "libvirt/libvirt-sock")
	check(t, libvirtd.Await(step(t), func() bool { return accepts(socket) }))
	l := libvirt{r, user, socket}
	t.Cleanup(l.endQEMU)
	return l
}

// endQEMU asks nothing of libvirtd, which may be what has failed. QEMU is not its
// child, and would outlive it.
func (l libvirt) endQEMU() {
	read := func(path ...string) string {
		text, _ := os.ReadFile(filepath.Join(path...)) // the domain may never have run here
		return string(text)
	}
	if l.t.Failed() {
		l.t.Log(read(l.user.home, "console"), read(l.user.home, "libvirt/qemu/log/web.log"))
	}
	pid, err := strconv.Atoi(strings.TrimSpace(read(l.user.home, "libvirt/qemu/run/web.pid")))
	runs := func() bool { return strings.Contains(read("/proc", strconv.Itoa(pid), "cmdline"), l.user.home) }
	if err == nil && runs() {
		check(l.t, syscall.Kill(pid, syscall.SIGKILL))
		for runs() {
			time.Sleep(10 * time.Millisecond)
		}
	}
}

func (l libvirt) virsh(command string) {
	l.t.Helper()
	l.user.sh("timeout 200 virsh -c 'qemu+unix:///session?socket=" + l.socket + "' " + command)
}

// start defines and starts the domain "web", whose guest runs script.
func (l libvirt) start(domain, script string) {
	t, user := l.t, l.user
	t.Helper()
	cmdline := user.prepareKernel(script, l.agentFiles())
	domain = strings.NewReplacer(
		"</os>", fmt.Sprintf("<kernel>%s/kernel</kernel><initrd>%[1]s/initrd</initrd><cmdline>%s</cmdline></os>", user.home, cmdline),
		`<console type="pty"/>`, fmt.Sprintf(`<serial type="file"><source path=%q/></serial>`, filepath.Join(user.home, "console")),
	).Replace(domain)
	if guest.Accelerator() != "kvm" || user.uid != os.Getuid() { // this user cannot use KVM
		domain = strings.NewReplacer(`type="kvm"`, `type="qemu"`, "host-passthrough", "maximum").Replace(domain)
	}
	check(t, os.WriteFile(filepath.Join(user.home, "domain.xml"), []byte(domain), 0o644))
	l.virsh("define --validate domain.xml")
	l.virsh("start web")
}

func TestLibvirtStartsTheDomain(t *testing.T) {
	t.Parallel()
	l := newLibvirt(t)
	r, user := l.rig, l.user
	r.volume("web", 16*mib)
	r.volume("data", 16*mib)
	r.volume("extra", 16*mib)
	r.bridge("web")
	l.start(r.cli("qemu-args", "web", "data", "--libvirt", "--ram", "512M"),
		`fill() { yes | dd of=$1 bs=4096 count=10 iflag=fullblock conv=fsync; }
		fill /dev/vdb; vhost-dedup-agent &
		until head -c 1 /dev/vdc >/dev/null 2>&1; do usleep 100000; done
		fill /dev/vdc; wait`)
	eventually(t, "the guest has written, and its agent has called", func() bool {
		stats := r.stats()
		return stats.LogicalBlocks == 10 && stats.PhysicalBlocks == 1 && stats.Agents == 1
	})

	disk := r.cli("qemu-args", "extra", "--libvirt-disk", "vdc")
	check(t, os.WriteFile(filepath.Join(user.home, "disk.xml"), []byte(disk), 0o644))
	l.virsh("attach-device web disk.xml")
	eventually(t, "the guest has written to the new disk", func() bool { return r.stats().LogicalBlocks == 20 })
	l.virsh("detach-device web disk.xml")
	eventually(t, "that disk alone is detached", func() bool {
		type volume struct {
			Name     string
			Attached bool
		}
		var volumes []volume
		check(t, json.Unmarshal([]byte(r.cli("volume", "list", "--json")), &volumes))
		return slices.Equal(volumes, []volume{{"data", true}, {"extra", false}, {"web", true}})
	})
}
