// Package qemu connects volumes to QEMU: on its command line, through libvirt,
// or by hot-plugging them over QMP.
package qemu

import (
	"fmt"
	"regexp"
	"slices"
	"strings"

	"vhost-dedup/internal/size"
)

// Disk is a volume as QEMU needs to know it.
type Disk struct {
	Name, Socket string
	NBD          *NBD // nil for vhost-user
}

// id names both the disk's character device and its PCI device. Detach relies
// on its being the same for a disk that was on the command line.
func (d Disk) id() string { return "vd-" + d.Name }

// VM is the part of a virtual machine that concerns the daemon.
type VM struct {
	RAM   int64 // bytes; 0 if the caller provides shared memory
	Disks []Disk
	// RawDisks gives a libvirt domain its NBD disks as QEMU's arguments.
	RawDisks bool

	// At most one of these is set, to carry the agent's hints.
	Bridge  string // the socket of a vsock bridge
	HostCID uint32 // the guest's address on the host's vhost-vsock
}

// SharesRAM reports whether a device needs that.
func (vm VM) SharesRAM() bool {
	return vm.Bridge != "" || slices.ContainsFunc(vm.Disks, func(d Disk) bool { return d.NBD == nil })
}

// These cannot collide with a Disk's id.
const (
	ramID    = "vdram"
	bridgeID = "vdvsock"
)

// Args returns the VM's arguments for the given QEMU.
func (vm VM) Args(version Version) []string {
	var args []string
	if ram := size.Exact(vm.RAM); vm.RAM != 0 && !vm.SharesRAM() {
		args = append(args, "-m", ram)
	} else if vm.RAM != 0 {
		args = append(args, "-m", ram,
			"-object", "memory-backend-memfd,id="+ramID+",size="+ram+",share=on",
			"-machine", "memory-backend="+ramID)
	}
	for _, disk := range vm.Disks {
		if disk.NBD != nil {
			args = append(args, disk.nbdArgs("")...)
			continue
		}
		args = append(args, "-chardev", socketChardev(disk.id(), disk.Socket)+","+version.ReconnectOption(),
			"-device", fmt.Sprintf("%s,id=%s,chardev=%[2]s", diskDriver, disk.id()))
	}
	switch {
	case vm.Bridge != "":
		args = append(args, bridgeArgs(vm.Bridge, "")...)
	case vm.HostCID != 0:
		args = append(args, "-device", fmt.Sprintf("vhost-vsock-pci,guest-cid=%d", vm.HostCID))
	}
	return args
}

const (
	diskDriver            = "vhost-user-blk-pci"
	bridgeDriver          = "vhost-user-vsock-pci"
	reconnectMilliseconds = 250
)

func bridgeArgs(socket, deviceOptions string) []string {
	return []string{
		"-chardev", socketChardev(bridgeID, socket),
		"-device", bridgeDriver + ",id=" + bridgeID + ",chardev=" + bridgeID + deviceOptions,
	}
}

func socketChardev(id, path string) string {
	return "socket,id=" + id + ",path=" + strings.ReplaceAll(path, ",", ",,")
}

var plainWord = regexp.MustCompile(`^[\pL\pN_@%+=:,./-]+$`)

// ShellLine joins args into one line for a shell. If quoted is true, the line
// can be pasted or given to eval, but $(...) would split it wrongly.
func ShellLine(args []string) (line string, quoted bool) {
	words := make([]string, len(args))
	for i, arg := range args {
		words[i] = arg
		if !plainWord.MatchString(arg) {
			words[i] = "'" + strings.ReplaceAll(arg, "'", `'\''`) + "'"
			quoted = true
		}
	}
	return strings.Join(words, " "), quoted
}
