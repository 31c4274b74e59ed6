// Package qemu connects volumes to QEMU: on its command line, through libvirt,
// or by hot-plugging them over QMP.
package qemu

import (
	"context"
	"fmt"
	"os/exec"
	"regexp"
	"runtime"
	"strings"

	"vhost-dedup/internal/size"
)

// Disk is a volume as QEMU needs to know it.
type Disk struct {
	Name, Socket string
}

// id names both the disk's character device and its PCI device. Detach relies
// on its being the same for a disk that was on the command line.
func (d Disk) id() string { return "vd-" + d.Name }

// VM is the part of a virtual machine that concerns the daemon.
type VM struct {
	RAM   int64 // bytes; 0 if the caller provides shared memory
	Disks []Disk

	// At most one of these is set, to carry the agent's hints.
	Bridge  string // the socket of a vsock bridge
	HostCID uint32 // the guest's address on the host's vhost-vsock
}

// These cannot collide with a Disk's id.
const (
	ramID    = "vdram"
	bridgeID = "vdvsock"
)

// Version is a QEMU release.
type Version struct{ Major, Minor int }

// Latest stands for a QEMU that could not be asked.
var Latest = Version{Major: 10, Minor: 2}

// countsReconnectInMilliseconds tells the two spellings of a socket's reconnect
// option apart: "reconnect-ms" came in 9.2, and "reconnect" went in 10.2.
func (v Version) countsReconnectInMilliseconds() bool {
	return v.Major > 9 || v.Major == 9 && v.Minor >= 2
}

// Architecture returns QEMU's name for this machine's architecture.
func Architecture() string {
	switch runtime.GOARCH {
	case "amd64":
		return "x86_64"
	case "arm64":
		return "aarch64"
	default:
		return runtime.GOARCH
	}
}

// VersionOf asks a QEMU binary for its version.
func VersionOf(ctx context.Context, binary string) (Version, error) {
	output, err := exec.CommandContext(ctx, binary, "--version").Output()
	if err != nil {
		return Version{}, fmt.Errorf("ask QEMU for its version: %w", err)
	}
	var v Version
	_, number, _ := strings.Cut(string(output), " version ")
	if _, err := fmt.Sscanf(number, "%d.%d", &v.Major, &v.Minor); err != nil {
		return Version{}, fmt.Errorf("%q printed no version that QEMU would", binary)
	}
	return v, nil
}

// Args returns the VM's arguments for the given QEMU.
func (vm VM) Args(version Version) []string {
	var args []string
	if vm.RAM != 0 {
		ram := size.Exact(vm.RAM)
		args = append(args, "-m", ram,
			"-object", "memory-backend-memfd,id="+ramID+",size="+ram+",share=on",
			"-machine", "memory-backend="+ramID)
	}
	reconnect := ",reconnect=1"
	if version.countsReconnectInMilliseconds() {
		reconnect = fmt.Sprintf(",reconnect-ms=%d", reconnectMilliseconds)
	}
	for _, disk := range vm.Disks {
		args = append(args, "-chardev", socketChardev(disk.id(), disk.Socket)+reconnect,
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
	reconnectMilliseconds = 250
)

func bridgeArgs(socket, deviceOptions string) []string {
	return []string{
		"-chardev", socketChardev(bridgeID, socket),
		"-device", "vhost-user-vsock-pci,chardev=" + bridgeID + deviceOptions,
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
