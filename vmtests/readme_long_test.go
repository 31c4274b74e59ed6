//go:build long

package vmtests

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"vhost-dedup/internal/testkit/guest"
	"vhost-dedup/internal/testkit/testbed"
)

// readmeLines returns the README's commands that put a VM on the daemon and
// clone its disk, and the line that boots the VM again for that clone.
func readmeLines(t *testing.T) []string {
	t.Helper()
	text, err := os.ReadFile("../README.md")
	check(t, err)
	find := func(pattern string) []string {
		found := regexp.MustCompile(pattern).FindStringSubmatch(string(text))
		if found == nil {
			t.Fatalf("the README has nothing like %s", pattern)
		}
		return found
	}
	block := find("```sh\n([^`]*volume import[^`]*)\n```")[1]
	clone := find("`(vhost-dedup volume clone (\\w+) (\\w+))`")
	// The package tests cover installing.
	lines := slices.DeleteFunc(strings.Split(block, "\n"), func(line string) bool { return strings.HasPrefix(line, "make") })
	boot := lines[len(lines)-1]
	return append(lines, clone[1], strings.ReplaceAll(boot, clone[2], clone[3]))
}

// An operator types commands into a shell, in a directory with a Debian disk.
type operator struct {
	*rig
	dir string
	env []string
}

func newOperator(t *testing.T, qemu guest.QEMU) *operator {
	t.Helper()
	bed := testbed.ForTest(t)
	daemon, err := bed.NewDaemon() // which the operator starts
	check(t, err)
	o := &operator{rig: &rig{t: t, bed: bed, daemon: daemon, qemu: qemu}, dir: bed.Path("home")}
	program := daemon.Command(t.Context())
	check(t, os.Mkdir(o.dir, 0o700))
	check(t, os.Symlink(program.Path, filepath.Join(o.dir, "vhost-dedup")))
	program.Env = append(program.Env, fmt.Sprintf("PATH=%s:%s:%s", o.dir, filepath.Dir(o.qemuProgram()), os.Getenv("PATH")))
	o.env = program.Env

	disk, err := guest.RootDisk(t.Context())
	check(t, err)
	o.run("qemu-img convert -f raw -O qcow2 " + disk + " my-vm.qcow2")
	return o
}

func (o *operator) command(ctx context.Context, line string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, "sh", "-c", line)
	cmd.Dir, cmd.Env = o.dir, o.env
	return cmd
}

func (o *operator) run(line string) string {
	o.t.Helper()
	var complaints strings.Builder
	cmd := o.command(step(o.t), line)
	cmd.Stderr = &complaints
	out, err := cmd.Output()
	if err != nil {
		o.t.Fatalf("%s: %v\n%s", line, err, &complaints)
	}
	return string(out)
}

// enter carries out one line, and returns the guest if it starts one. QEMU gets
// the line's arguments, but the rig's accelerator, no network and no display.
func (o *operator) enter(line string) *machine {
	o.t.Helper()
	if args, isBoot := strings.CutPrefix(line, "qemu-system-x86_64 -accel kvm "); isBoot {
		words := strings.Fields(o.run(`printf '%s\n' ` + args))
		return o.boot(guest.Config{Machine: "pc", Firmware: guest.SeaBIOS, NoSharedMemory: true, Args: words})
	}
	if job, inBackground := strings.CutSuffix(line, "&"); inBackground {
		_, err := o.bed.Start(o.command(context.Background(), "exec "+job))
		check(o.t, err)
	} else {
		o.run(line)
	}
	return nil
}

func TestREADMEBootsClonesThatBorrow(t *testing.T) {
	for _, qemu := range qemus {
		t.Run(string(qemu), func(t *testing.T) {
			o := newOperator(t, qemu)
			var guests []*machine
			for _, line := range readmeLines(t) {
				if m := o.enter(line); m != nil {
					guests = append(guests, m)
				}
			}
			if len(guests) != 2 {
				t.Fatalf("%d guests were started", len(guests))
			}

			// Booting reads neither of these.
			for lender, files := range []string{"/usr/bin/perl /usr/bin/gpgv", "/usr/lib/*/libapt-pkg.so.*.*.*"} {
				digest := "cat " + files + " | md5sum"
				want := guests[lender].sh(digest)
				got := o.during(func() { guests[1-lender].expect(digest, want) })
				t.Logf("guest %d read %d blocks and borrowed %d", 1-lender, got.BlocksRead, got.BlocksReadBorrowed)
				if got.BlocksReadBorrowed < 256 || got.BlocksReadBorrowed < got.BlocksRead*3/4 {
					t.Error("want at least 1 MiB and three quarters borrowed")
				}
			}
		})
	}
}
