package vmtests

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/manual"
	"vhost-dedup/internal/testkit/testbed"
)

// inCheckout runs a program in the checkout's root and returns its output.
func inCheckout(t *testing.T, program string, args ...string) string {
	t.Helper()
	root, err := testbed.Checkout()
	check(t, err)
	var stderr strings.Builder
	cmd := exec.Command(program, args...)
	cmd.Dir, cmd.Stderr = root, &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%v: %v\n%s%s", cmd, err, out, &stderr)
	}
	return strings.TrimSpace(string(out))
}

// packageOf returns the Debian package of the program that build makes.
func packageOf(t *testing.T, build func() (string, error)) string {
	t.Helper()
	program, err := build()
	check(t, err)
	dir := filepath.Dir(program)
	return inCheckout(t, "env", "MAINTAINER=test", "packaging/deb.sh", filepath.Base(program), dir, dir)
}

func TestPackagedProgramServesAGuest(t *testing.T) {
	t.Parallel()
	bed := testbed.ForTest(t)
	root := bed.Path("root")
	inCheckout(t, "dpkg-deb", "--raw-extract", packageOf(t, bed.Binary), root)
	t.Run("links", func(t *testing.T) { check(t, manual.CheckLinks(filepath.Join(root, "usr/share/doc/vhost-dedup"))) })
	t.Run("contents", func(t *testing.T) { testPackageContents(t, root) })
	serveAGuestFrom(t, bed, filepath.Join(root, "usr/bin"))
}

func testPackageContents(t *testing.T, root string) {
	for _, file := range []string{
		"share/man/man1/vhost-dedup.1.gz", "share/man/man1/vhost-dedup-volume-import.1.gz",
		"share/doc/vhost-dedup/dashboard.json", "lib/systemd/system/vhost-dedup-scrub.service",
	} {
		if _, err := os.Stat(filepath.Join(root, "usr", file)); err != nil {
			t.Error(err)
		}
	}
	expectText(t, string(assert.Must(os.ReadFile(filepath.Join(root, "DEBIAN/conffiles")))), "/etc/apparmor.d/abstractions/libvirt-qemu.d/vhost-dedup")
	// Starting the scrub itself would make each upgrade wait for the whole pool.
	postinst := string(assert.Must(os.ReadFile(filepath.Join(root, "DEBIAN/postinst"))))
	if !strings.Contains(postinst, "vhost-dedup-scrub.timer") || strings.Contains(postinst, "vhost-dedup-scrub.service") {
		t.Errorf("installing should start the scrub's timer alone:\n%s", postinst)
	}
}

func TestUninstallLeavesNoFile(t *testing.T) {
	t.Parallel()
	bed := testbed.ForTest(t)
	root := bed.Path("root")
	inCheckout(t, "packaging/install.sh", "daemon", root, "/usr/local", filepath.Dir(assert.Must(bed.Binary())))
	inCheckout(t, "packaging/install.sh", "remove", root, "/usr/local")
	assert.Equal(t, "what is left", inCheckout(t, "find", root, "-type", "f"), "")
}

// The sandbox forbids userfaultfd, and @system-service lacks its stand-in.
func TestServiceMayAskWhetherAPageIsPresent(t *testing.T) {
	unit, err := os.ReadFile("../packaging/vhost-dedup.service")
	check(t, err)
	if !regexp.MustCompile(`(?m)^SystemCallFilter=[^~].*\bmincore\b`).Match(unit) {
		t.Error("the unit forbids mincore, so borrows would refill balloons")
	}
}

// serveAGuestFrom follows "Getting started" with the program in bin, as a user
// who has no privilege, no checkout and no settings.
func serveAGuestFrom(t *testing.T, bed *testbed.Bed, bin string) {
	t.Helper()
	user := newAccount(t, bed)
	path := "PATH=" + bin + ":$PATH; "
	daemon, err := bed.Start(user.command(path + "exec vhost-dedup serve"))
	check(t, err)
	cmdline := user.prepareKernel("head -c 5 /dev/vda | tr a-z A-Z | dd of=/dev/vda conv=fsync; poweroff -f", nil)
	out := user.sh(path + fmt.Sprintf(`
		printf hello >image
		vhost-dedup volume import base image
		vhost-dedup volume clone base web1
		until [ -S .local/state/vhost-dedup/run/control ]; do sleep 0.1; done
		timeout 200 qemu-system-x86_64 -nodefaults -display none -serial stdio -no-reboot \
			-kernel kernel -initrd initrd -append '%s panic=-1' $(vhost-dedup qemu-args web1 --ram 512M)
		for volume in base web1; do vhost-dedup volume export $volume $volume.img; head -c 5 $volume.img; done`, cmdline))
	if !strings.HasSuffix(out, "helloHELLO") {
		t.Errorf("the guest should have changed only its clone:\n%s", out)
	}
	check(t, daemon.Stop())
}
