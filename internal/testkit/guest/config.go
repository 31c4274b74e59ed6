package guest

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"strconv"
	"strings"
	"sync"

	"vhost-dedup/internal/cli/qemu"
)

// Firmware boots a guest from its first disk.
type Firmware string

// The firmwares that QEMU's Debian packages offer.
const (
	SeaBIOS Firmware = "SeaBIOS"
	OVMF    Firmware = "OVMF"
)

const kernelArgs = "console=ttyS0 loglevel=5 cryptomgr.notests mitigations=off " +
	// On a busy host the timer checks fail, and the guest panics or falls back
	// to a clock that is slow to emulate.
	"no_timer_check tsc=reliable " +
	// Hot-plugged memory is used at once, and can be unplugged again.
	"memhp_default_state=online_movable "

const ovmfPath = "/usr/share/ovmf/OVMF.fd"

// Config describes a guest. The zero value is a small one with no disk.
type Config struct {
	QEMU      QEMU   // default InstalledQEMU
	Kernel    Kernel // default Linux61
	MemoryMiB int    // default 512
	CPUs      int    // default 1
	Machine   string // QEMU's machine type; default "q35", where "pc" hot-plugs PCI devices more simply

	// MaxMemoryMiB, if set, leaves room to hot-plug memory up to this total.
	MaxMemoryMiB int
	// NoSharedMemory leaves out the shared memory that vhost-user needs,
	// either to test its absence or because Args brings it.
	NoSharedMemory bool
	// Migratable adds 8 KiB of memory. The emulator of QEMU 7.2 loses dirty pages
	// of a RAM that is a multiple of 256 KiB, whatever its disks are.
	Migratable bool
	// Incoming starts a QEMU that waits for VM.Receive, and boots nothing.
	Incoming bool

	Disks       []string // vhost-user-blk sockets: /dev/vda and on
	DiskOptions string   // more properties for each of them, such as "event_idx=off"
	Vsock       string   // a vhost-user-vsock socket

	Tools      []Tool
	Modules    []string          // more modules to load, such as loop, vsock_loopback or virtio_balloon
	Files      map[string]string // guest path to host path; /usr/local/bin is on the guest's PATH
	KernelArgs string
	Args       []string // more arguments for QEMU

	// Firmware, if set, boots from the first disk, which must come from
	// RootDisk. Kernel, Tools, Modules and KernelArgs then do not apply.
	Firmware Firmware
}

// Accelerator returns "kvm" where that is usable, and "tcg", QEMU's emulator,
// elsewhere.
var Accelerator = sync.OnceValue(func() string {
	if !qemu.HasKVM() {
		return "tcg"
	}
	device, err := os.OpenFile("/dev/kvm", os.O_RDWR, 0)
	if err != nil {
		return "tcg"
	}
	device.Close()
	return "kvm"
})

// hardwareArgs describes the machine that c asks for. It has no network.
func (c Config) hardwareArgs(version qemu.Version) []string {
	size := strconv.Itoa(cmp.Or(c.MemoryMiB, 512)) + "M"
	if c.Migratable {
		size = strconv.Itoa(cmp.Or(c.MemoryMiB, 512)<<10+8) + "K"
	}
	memory := size
	if c.MaxMemoryMiB > 0 {
		memory += fmt.Sprintf(",slots=4,maxmem=%dM", c.MaxMemoryMiB)
	}
	args := []string{
		"-nodefaults", "-no-user-config", "-display", "none", "-nic", "none",
		"-machine", cmp.Or(c.Machine, "q35"), "-accel", Accelerator(),
		"-smp", strconv.Itoa(cmp.Or(c.CPUs, 1)), "-m", memory,
		"-device", "pvpanic", "-action", "panic=shutdown",
	}
	if Accelerator() == "kvm" {
		args = append(args, "-cpu", "host")
	}
	if !c.NoSharedMemory {
		args = append(args, "-object", "memory-backend-memfd,id=ram,share=on,size="+size, "-machine", "memory-backend=ram")
	}
	for i, socket := range c.Disks {
		device := fmt.Sprintf("vhost-user-blk-pci,id=disk%d,chardev=disk%[1]d,%s", i, c.DiskOptions)
		args = append(args,
			"-chardev", fmt.Sprintf("socket,id=disk%d,path=%s,%s", i, socket, version.ReconnectOption()),
			"-device", strings.TrimSuffix(device, ","))
	}
	if c.Vsock != "" {
		args = append(args, "-chardev", "socket,id=vsock,path="+c.Vsock, "-device", "vhost-user-vsock-pci,chardev=vsock")
	}
	if c.Incoming {
		args = append(args, "-incoming", "defer")
	}
	return append(args, c.Args...)
}

// bootArgs writes the guest's own files to payload and says how it boots.
func (c Config) bootArgs(ctx context.Context, payload string) ([]string, error) {
	if c.Firmware != "" {
		args := []string{
			"-drive", "if=none,id=files,format=raw,readonly=on,file=" + payload,
			"-device", "virtio-blk-pci,drive=files,serial=files",
		}
		if c.Firmware == OVMF {
			args = append(args, "-bios", ovmfPath)
		}
		return args, writeArchive(payload, func(a *archive) error { return a.hostFiles(c.Files) })
	}
	kernel, cmdline, err := c.WriteInitramfs(ctx, payload)
	return []string{"-kernel", kernel, "-initrd", payload, "-append", cmdline}, err
}

// WriteInitramfs writes the initramfs that c asks for to the file name, and
// returns the kernel and the command line to boot it with. Boot does this
// itself; it is for a guest that another program starts.
func (c Config) WriteInitramfs(ctx context.Context, name string) (kernel, cmdline string, err error) {
	im, err := openImage(ctx)
	if err != nil {
		return "", "", err
	}
	release, err := im.release(cmp.Or(c.Kernel, Linux61))
	if err != nil {
		return "", "", err
	}
	return im.path("boot/vmlinuz-" + release), kernelArgs + c.KernelArgs, writeInitramfs(name, im, release, c)
}
