package testbed

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"syscall"

	"vhost-dedup/internal/testkit/buildcache"
)

// AgentPath is where Bed.AgentFiles puts the agent in a guest.
const AgentPath = "/usr/local/bin/vhost-dedup-agent"

// The programs are built once and kept in memory, so that they stay the same
// while the checkout changes and there is nothing to remove at exit.
var (
	daemonProgram = sync.OnceValues(func() ([]byte, error) { return build("vhost-dedup", raceEnabled()) })
	plainProgram  = sync.OnceValues(func() ([]byte, error) { return build("vhost-dedup", false) })
	agentProgram  = sync.OnceValues(func() ([]byte, error) { return build("vhost-dedup-agent", false) })
)

// raceEnabled reports whether this process runs under the race detector, in
// which case the daemon does too.
func raceEnabled() bool {
	info, ok := debug.ReadBuildInfo()
	return ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}

// Checkout returns the root of the module that holds the working directory.
func Checkout() (string, error) {
	out, err := exec.Command("go", "list", "-m", "-f", "{{.Dir}}", "vhost-dedup").CombinedOutput()
	if err != nil {
		return "", fmt.Errorf("testbed: go list: %w; run this inside the checkout\n%s", err, out)
	}
	return strings.TrimSpace(string(out)), nil
}

func build(name string, race bool) ([]byte, error) {
	root, err := Checkout()
	if err != nil {
		return nil, err
	}
	flags, cgo := []string{"-ldflags=-s -w"}, "CGO_ENABLED=0"
	if race {
		flags, cgo = []string{"-race"}, "CGO_ENABLED=1"
	}
	var program []byte
	// Go does not link again when it finds its output up to date.
	err = buildcache.Locked(buildcache.Key(name, cgo), func(path string) error {
		cmd := exec.Command("go", slices.Concat([]string{"build", "-o", path}, flags, []string{"./cmd/" + name})...)
		cmd.Dir, cmd.Env = root, append(os.Environ(), cgo)
		if out, err := cmd.CombinedOutput(); err != nil {
			return fmt.Errorf("testbed: build %s: %w\n%s", name, err, out)
		}
		program, err = os.ReadFile(path)
		return err
	})
	return program, err
}

// Binary returns the path of vhost-dedup, built from this checkout.
func (b *Bed) Binary() (string, error) { return b.install("vhost-dedup", daemonProgram) }

// UseBinary makes Binary, which must not have been called yet, return another program.
func (b *Bed) UseBinary(path string) error {
	path, err := filepath.Abs(path)
	if err != nil {
		return err
	}
	if _, err := os.Stat(path); err != nil {
		return err
	}
	return os.Symlink(path, filepath.Join(b.Dir, "vhost-dedup"))
}

// UsePlainBuild leaves the race detector out of all later commands, for a test
// of the memory that they take.
func (d *Daemon) UsePlainBuild() (err error) {
	if raceEnabled() {
		d.binary, err = d.bed.install("vhost-dedup-plain", plainProgram)
	}
	return err
}

// AgentBinary returns the path of vhost-dedup-agent, built from this checkout.
func (b *Bed) AgentBinary() (string, error) { return b.install("vhost-dedup-agent", agentProgram) }

// AgentFiles returns a guest.Config's Files that hold the agent.
func (b *Bed) AgentFiles() (map[string]string, error) {
	agent, err := b.AgentBinary()
	return map[string]string{AgentPath: agent}, err
}

func (b *Bed) install(name string, built func() ([]byte, error)) (string, error) {
	program, err := built()
	if err != nil {
		return "", err
	}
	// A child forked while the file is open for writing would make running it
	// fail with ETXTBSY. The lock also keeps concurrent callers apart.
	syscall.ForkLock.Lock()
	defer syscall.ForkLock.Unlock()
	path := filepath.Join(b.Dir, name)
	if _, err := os.Stat(path); err == nil {
		return path, nil
	}
	return path, os.WriteFile(path, program, 0o755)
}
