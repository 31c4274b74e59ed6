// Package guest boots real Linux guests under QEMU, for tests and benchmarks.
//
// A guest runs Debian's cloud kernel from a small initramfs, or a whole Debian
// system from a RootDisk. It has no network: commands travel over a virtio
// serial port, and QEMU is controlled over QMP.
package guest

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/digitalocean/go-qemu/qmp"

	"vhost-dedup/internal/cli/qemu"
	"vhost-dedup/internal/testkit/child"
)

// VM is a running QEMU. Its methods may be called concurrently.
type VM struct {
	dir     string
	qemu    *child.Process
	shell   *shell
	monitor *qmp.SocketMonitor
}

// Boot starts a guest and returns once it takes commands. It creates dir for
// its sockets and logs, and the caller removes it.
func Boot(ctx context.Context, dir string, c Config) (*VM, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	vm := &VM{dir: dir}
	boot, err := c.bootArgs(ctx, vm.path("payload"))
	if err != nil {
		return nil, err
	}
	program, err := c.QEMU.Program(ctx)
	if err != nil {
		return nil, err
	}
	version, err := qemu.VersionOf(ctx, program)
	if err != nil {
		return nil, fmt.Errorf("guest: %w", err)
	}
	control := []string{
		"-serial", "file:" + vm.path("console"),
		"-qmp", "unix:" + vm.path("monitor") + ",server=on,wait=off",
		"-qmp", "unix:" + vm.QMPSocket() + ",server=on,wait=off",
		"-chardev", "socket,id=shell,server=on,wait=on,path=" + vm.path("shell"),
		"-device", "virtio-serial-pci,max_ports=2", "-device", "virtserialport,chardev=shell,nr=1",
	}
	vm.qemu, err = child.Start(exec.Command(program, slices.Concat(c.hardwareArgs(version), boot, control)...), vm.path("log"))
	if err != nil {
		return nil, fmt.Errorf("guest: %w", err)
	}
	if err := vm.connect(ctx, c.Incoming); err != nil {
		vm.Kill()
		// A panic's cause comes before it, and its stack would crowd that out.
		console, _, _ := strings.Cut(vm.Console(), "Call Trace:")
		return nil, fmt.Errorf("guest: boot: %w\n%s", err, child.Tail(console, 30))
	}
	return vm, nil
}

func (vm *VM) connect(ctx context.Context, incoming bool) error {
	err := vm.qemu.Await(ctx, func() bool {
		conn, err := net.Dial("unix", vm.path("shell"))
		if err == nil {
			vm.shell = newShell(conn)
		}
		return err == nil
	})
	if err != nil {
		return err
	}
	if !incoming {
		if err := vm.awaitBoot(ctx); err != nil {
			return err
		}
	}
	if vm.monitor, err = qmp.NewSocketMonitor("unix", vm.path("monitor"), time.Minute); err != nil {
		return err
	}
	return vm.monitor.Connect()
}

func (vm *VM) awaitBoot(ctx context.Context) error {
	select {
	case <-vm.shell.booted:
		return nil
	case <-vm.qemu.Done():
		return vm.qemu.Exited()
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (vm *VM) path(name string) string { return filepath.Join(vm.dir, name) }

// Run runs a script as root, in busybox's shell or in bash on a RootDisk, up to
// the first failure. It returns the output and errors without the last newline.
// A status other than 0 is an *ExitError. A job that the script puts in the
// background lives on, and should send its output to a file.
func (vm *VM) Run(ctx context.Context, script string) (string, error) {
	return vm.shell.run(ctx, script)
}

// QMP runs a monitor command. args, unless nil, is encoded as JSON, and the
// answer is decoded into result, unless nil.
func (vm *VM) QMP(command string, args, result any) error {
	request, err := json.Marshal(qmp.Command{Execute: command, Args: args})
	if err != nil {
		return err
	}
	// The monitor has no deadline, and a stuck back end can block QEMU.
	watchdog := time.AfterFunc(2*time.Minute, vm.qemu.Kill)
	defer watchdog.Stop()
	answer, err := vm.monitor.Run(request)
	if err != nil {
		return fmt.Errorf("guest: QMP %s: %w", command, err)
	}
	if result == nil {
		return nil
	}
	return json.Unmarshal(answer, &struct{ Return any }{result})
}

// QMPSocket returns a second monitor's socket, free for other programs.
func (vm *VM) QMPSocket() string { return vm.path("qmp") }

// Reboot resets the machine, with no warning to the guest, and returns once it
// takes commands again.
func (vm *VM) Reboot(ctx context.Context) error {
	if err := vm.QMP("system_reset", nil, nil); err != nil {
		return err
	}
	return vm.awaitBoot(ctx)
}

// PowerOff has the guest write back its filesystems and turn itself off.
func (vm *VM) PowerOff(ctx context.Context) error {
	defer vm.Kill()
	const script = `if [ -d /run/systemd/system ]; then systemctl poweroff; else umount -ar 2>/dev/null || sync; poweroff -f; fi`
	if _, err := vm.Run(ctx, script); err != nil && !errors.Is(err, ErrGone) {
		return err
	}
	select {
	case <-vm.qemu.Done():
		return vm.qemu.Wait()
	case <-ctx.Done():
		return fmt.Errorf("guest: power off: %w", ctx.Err())
	}
}

// Kill ends QEMU at once, if it still runs. The logs stay readable.
func (vm *VM) Kill() {
	vm.qemu.Kill()
	if vm.monitor != nil {
		_ = vm.monitor.Disconnect() // fails only when repeated
	}
	os.Remove(vm.path("payload"))
}

// PID returns QEMU's process id.
func (vm *VM) PID() int { return vm.qemu.PID() }

// Console returns all that the guest has printed on its serial console.
func (vm *VM) Console() string {
	text, _ := os.ReadFile(vm.path("console")) // absent if QEMU never got that far
	return string(text)
}

// Log returns QEMU's own messages.
func (vm *VM) Log() string { return vm.qemu.Log() }
