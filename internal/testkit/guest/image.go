package guest

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"vhost-dedup/internal/testkit/buildcache"
)

// suite is the Debian release that guests run, whatever the host runs.
const suite = "bookworm"

// imagePackages are unpacked, never installed. The kernels are named by their
// metapackages, so apt looks up the current builds.
var imagePackages = []string{
	"linux-image-cloud-amd64", "linux-image-6.12-cloud-amd64",
	"busybox-static", "fio", "e2fsprogs", "xfsprogs", "btrfs-progs",
	"lvm2", "cryptsetup-bin", "fdisk", "util-linux", "libgcc-s1", "qemu-guest-agent",
}

// Kernel is a series of Debian's cloud kernel.
type Kernel string

// The kernels in the image.
const (
	Linux61  Kernel = "6.1"
	Linux612 Kernel = "6.12"
)

// Tool is a set of programs and the kernel modules that they need. Every guest
// has busybox, whose applets (fstrim, blkdiscard, losetup and so on) its shell
// prefers to programs of the same name.
type Tool struct {
	programs  []string
	libraries []string // loaded at run time, so not listed in the programs
	modules   []string
}

// The tools in the image. Each costs boot time, so a guest asks for its own.
var (
	Fio    = Tool{programs: []string{"fio"}}
	Ext4   = Tool{programs: []string{"mkfs.ext4", "e2fsck", "resize2fs"}}
	XFS    = Tool{programs: []string{"mkfs.xfs"}, modules: []string{"xfs"}}
	Btrfs  = Tool{programs: []string{"mkfs.btrfs", "btrfs"}, modules: []string{"btrfs"}}
	Sfdisk = Tool{programs: []string{"sfdisk"}}
	LVM    = Tool{
		programs: []string{"lvm", "pvcreate", "vgcreate", "lvcreate", "vgchange"},
		modules:  []string{"dm_mod"},
	}
	LUKS = Tool{
		programs:  []string{"cryptsetup"},
		libraries: []string{"libgcc_s.so.1"},
		modules:   []string{"dm_crypt", "ecb", "xts", "algif_skcipher"},
	}
	GuestAgent = Tool{programs: []string{"qemu-ga"}}
	// Fallocate is /usr/bin/fallocate, which unlike busybox's can punch holes.
	Fallocate = Tool{programs: []string{"fallocate"}}
)

// image is a directory of unpacked Debian packages.
type image string

// Prepare downloads the guest image and some QEMUs unless they are cached. Boot
// does so too; calling Prepare first keeps the download out of a deadline.
func Prepare(ctx context.Context, qemus ...QEMU) error {
	for _, qemu := range qemus {
		if _, err := qemu.Program(ctx); err != nil {
			return err
		}
	}
	_, err := openImage(ctx)
	return err
}

func openImage(ctx context.Context) (image, error) {
	dir, err := buildcache.Ensure(buildcache.Key("guest-"+suite, imagePackages...), func(dir string) error {
		fmt.Fprintf(os.Stderr, "Unpacking the guest image from Debian's packages into %s, once.\n", filepath.Dir(dir))
		return debian{suite: suite, packages: imagePackages}.unpack(ctx, dir)
	})
	return image(dir), err
}

func (im image) path(name string) string { return filepath.Join(string(im), name) }

// release returns the full version of the image's kernel of series k.
func (im image) release(k Kernel) (string, error) {
	prefix := im.path("boot/vmlinuz-")
	found, err := filepath.Glob(prefix + string(k) + ".*")
	if err != nil || len(found) == 0 {
		return "", fmt.Errorf("guest: %s holds no kernel %s", im, k)
	}
	return strings.TrimPrefix(found[0], prefix), nil
}

// find returns the guest's path of name, which lies in one of dirs.
func (im image) find(name string, dirs []string) (string, error) {
	for _, dir := range dirs {
		path := filepath.Join(dir, name)
		if _, err := os.Lstat(im.path(path)); err == nil {
			return path, nil
		}
	}
	return "", fmt.Errorf("guest: %s holds no %s", im, name)
}

// LibguestfsEnv has guestfish run the image's kernel, since the host may have none
// installed, with no network and with all its files under dir.
func LibguestfsEnv(ctx context.Context, dir string) ([]string, error) {
	im, err := openImage(ctx)
	if err != nil {
		return nil, err
	}
	release, err := im.release(Linux61)
	if err != nil {
		return nil, err
	}
	// It needs the index of the modules, which unpacking the kernel did not make.
	modules := filepath.Join(dir, "lib/modules", release)
	out, err := exec.CommandContext(ctx, "sh", "-ec", `mkdir -p "${2%/*}"; cp -r "$1" "$2"; PATH=$PATH:/sbin depmod -b "$3" "$4"`,
		"sh", im.path("lib/modules/"+release), modules, dir, release).CombinedOutput()
	if err != nil {
		return nil, fmt.Errorf("guest: index the kernel's modules: %w: %s", err, out)
	}
	env := []string{
		"SUPERMIN_KERNEL=" + im.path("boot/vmlinuz-"+release), "SUPERMIN_KERNEL_VERSION=" + release, "SUPERMIN_MODULES=" + modules,
		"LIBGUESTFS_BACKEND=direct", "LIBGUESTFS_CACHEDIR=" + dir, "LIBGUESTFS_TMPDIR=" + dir, "XDG_RUNTIME_DIR=" + dir,
	}
	if Accelerator() != "kvm" {
		env = append(env, "LIBGUESTFS_BACKEND_SETTINGS=force_tcg")
	}
	return env, nil
}
