package guest

import (
	"context"
	"fmt"
	"os/exec"
	"path/filepath"
)

const qemuProgram = "qemu-system-x86_64"

// QEMU chooses the emulator that runs a guest.
type QEMU string

// All but the first are unpacked from a Debian suite, and run on the libraries
// that came with them, whatever the host has.
const (
	InstalledQEMU QEMU = ""
	Debian12QEMU  QEMU = "bookworm"         // 7.2
	Debian13QEMU  QEMU = "trixie"           // 10.0
	BackportsQEMU QEMU = "trixie-backports" // 11.1
)

// Program returns the path of qemu-system-x86_64, first unpacking it unless it
// is cached. Its directory also has qemu-img, and can go on a PATH.
func (q QEMU) Program(ctx context.Context) (string, error) {
	if q == InstalledQEMU {
		path, err := exec.LookPath(qemuProgram)
		if err != nil {
			return "", fmt.Errorf("guest: %w; scripts/setup.sh installs QEMU", err)
		}
		return path, nil
	}
	source := debian{suite: string(q), packages: []string{"qemu-system-x86", "qemu-utils"}}
	if q == BackportsQEMU {
		// Only here does qemu-img get the modules that drive libblkio.
		source = debian{suite: string(Debian13QEMU), backports: true, packages: append(source.packages, "qemu-block-extra")}
	}
	dir, err := source.launchers(ctx, "qemu-"+string(q), qemuProgram, "qemu-img")
	return filepath.Join(dir, qemuProgram), err
}
