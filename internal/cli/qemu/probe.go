package qemu

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"runtime"
	"strings"
)

// Version is a release of QEMU or of libvirt.
type Version struct{ Major, Minor int }

// Latest stands for a QEMU that could not be asked.
var Latest = Version{Major: 10, Minor: 2}

// countsReconnectInMilliseconds tells the two spellings of a socket's reconnect
// option apart: "reconnect-ms" came in 9.2, and "reconnect" went in 10.2.
func (v Version) countsReconnectInMilliseconds() bool {
	return v.Major > 9 || v.Major == 9 && v.Minor >= 2
}

// ReconnectOption returns the option that makes a socket chardev reconnect.
func (v Version) ReconnectOption() string {
	if v.countsReconnectInMilliseconds() {
		return fmt.Sprintf("reconnect-ms=%d", reconnectMilliseconds)
	}
	return "reconnect=1"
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

// LibvirtVersion asks virsh, which connects to nothing for that.
func LibvirtVersion(ctx context.Context) (v Version, err error) {
	output, err := exec.CommandContext(ctx, "virsh", "--version").Output()
	if err == nil {
		_, err = fmt.Sscanf(string(output), "%d.%d", &v.Major, &v.Minor)
	}
	if err != nil {
		return v, fmt.Errorf("ask virsh for its version: %w", err)
	}
	return v, nil
}

// HasKVM reports whether this machine has KVM, whoever may use it. It also asks
// an x86 processor, since some virtual machines have the device without
// the means to use it.
func HasKVM() bool {
	if _, err := os.Stat("/dev/kvm"); err != nil {
		return false
	}
	cpus, err := os.ReadFile("/proc/cpuinfo")
	return err != nil || Architecture() != "x86_64" || regexp.MustCompile(`\b(vmx|svm)\b`).Match(cpus)
}
