package guest

import (
	"context"
	_ "embed"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"vhost-dedup/internal/testkit/buildcache"
)

// RootDiskSize is the size of a RootDisk in bytes.
const RootDiskSize = 2 << 30

//go:embed rootdisk.sh
var rootDiskScript string

var rootDiskPackages = []string{
	"linux-image-cloud-amd64", "systemd-sysv", "udev", "dbus", "busybox-static",
	"grub2-common", "grub-pc-bin", "grub-efi-amd64-bin",
}

// RootDisk returns the path of a cached raw disk that holds Debian with systemd
// and GRUB, and boots under either Firmware. It is shared: boot a copy.
//
// Building it takes minutes. Without root it needs user namespaces.
func RootDisk(ctx context.Context) (string, error) { return systemDisk(ctx, "root", rootDiskPackages) }

// HypervisorDisk is a RootDisk that has what a host of VMs would: system libvirt under
// AppArmor, QEMU, LUKS and the client for Linux's NBD driver.
func HypervisorDisk(ctx context.Context) (string, error) {
	more := []string{"apparmor", "libvirt-daemon-system", "qemu-system-x86", "cryptsetup", "nbd-client"}
	return systemDisk(ctx, "hypervisor", slices.Concat(rootDiskPackages, more))
}

func systemDisk(ctx context.Context, name string, packages []string) (string, error) {
	inputs := append([]string{rootDiskScript, string(runnerScript)}, packages...)
	return buildcache.Ensure(buildcache.Key(name+"-"+suite, inputs...), func(disk string) error {
		fmt.Fprintf(os.Stderr, "Building a Debian root disk in %s, once.\n", filepath.Dir(disk))
		scratch, err := os.MkdirTemp("/var/tmp", "vd")
		if err != nil {
			return err
		}
		defer os.RemoveAll(scratch)
		system := filepath.Join(scratch, "system.tar")
		source := debian{suite: suite, packages: packages}
		if err := source.mmdebstrap(ctx, system, "--variant=important"); err != nil {
			return err
		}
		return installSystem(ctx, scratch, system, disk)
	})
}

// installSystem partitions and fills the disk inside a guest, so that the host
// needs no loop device and mounts nothing.
func installSystem(ctx context.Context, scratch, system, disk string) error {
	if err := os.WriteFile(disk, nil, 0o644); err != nil {
		return err
	}
	if err := os.Truncate(disk, RootDiskSize); err != nil {
		return err
	}
	vm, err := Boot(ctx, scratch, Config{
		Tools:   []Tool{Sfdisk, Ext4},
		Modules: []string{"vfat", "nls_cp437", "nls_ascii"},
		Args: []string{
			"-drive", "if=virtio,format=raw,discard=unmap,detect-zeroes=unmap,file=" + disk,
			"-drive", "if=virtio,format=raw,readonly=on,file=" + system,
		},
	})
	if err != nil {
		return err
	}
	defer vm.Kill()
	if _, err := vm.Run(ctx, rootDiskScript); err != nil {
		return err
	}
	return vm.PowerOff(ctx)
}
