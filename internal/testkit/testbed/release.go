package testbed

import (
	"fmt"
	"os"
	"os/exec"

	"vhost-dedup/internal/testkit/buildcache"
)

// The commits of releases.
const (
	Format1 = "9a7f26e" // the last that wrote pools of format 1
	Format2 = "e45bf0a" // the first with pools of format 2, and with stores
)

// Release returns the path of a program as a commit had it. That needs the
// checkout's history.
func Release(commit, program string) (string, error) {
	root, err := Checkout()
	if err != nil {
		return "", err
	}
	id, err := exec.Command("git", "-C", root, "rev-parse", "--verify", "--end-of-options", commit+"^{commit}").CombinedOutput()
	if err != nil {
		return "", fmt.Errorf("testbed: find commit %q: %w; a shallow clone needs \"git fetch --unshallow\"\n%s", commit, err, id)
	}
	return buildcache.Ensure(buildcache.Key("release", string(id), program), func(path string) error {
		source, err := os.MkdirTemp("", "release")
		if err != nil {
			return err
		}
		defer os.RemoveAll(source)
		const script = `git -C "$1" archive "$2" | tar -x && CGO_ENABLED=0 go build -buildvcs=false -o "$3" "./cmd/$4"`
		cmd := exec.Command("sh", "-c", script, "sh", root, commit, path, program)
		cmd.Dir = source
		if out, err := cmd.CombinedOutput(); err != nil {
			return fmt.Errorf("testbed: build commit %s: %w\n%s", commit, err, out)
		}
		return nil
	})
}

// Use makes all later commands run another program, and returns the one before.
func (d *Daemon) Use(program string) (before string) {
	before, d.binary = d.binary, program
	return before
}
