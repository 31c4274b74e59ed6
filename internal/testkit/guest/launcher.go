package guest

import (
	"context"
	_ "embed"
	"fmt"
	"os"
	"path/filepath"

	"vhost-dedup/internal/testkit/buildcache"
)

//go:embed launcher.sh
var launcherScript []byte

// HostProgram returns the path of a program from Debian 13's package of the same
// name. That is unpacked and not installed, so it brings no service with it.
func HostProgram(ctx context.Context, name string) (string, error) {
	dir, err := debian{suite: "trixie", packages: []string{name}}.launchers(ctx, name, name)
	return filepath.Join(dir, name), err
}

// launchers unpacks the packages unless they are cached under the name, and returns
// a directory whose scripts run the programs on the host.
func (d debian) launchers(ctx context.Context, name string, programs ...string) (string, error) {
	tree, err := buildcache.Ensure(buildcache.Key(name, append(d.packages, string(launcherScript))...), func(tree string) error {
		fmt.Fprintf(os.Stderr, "Unpacking %s from Debian's packages into %s, once.\n", name, filepath.Dir(tree))
		if err := d.unpack(ctx, tree); err != nil {
			return err
		}
		dir := filepath.Join(tree, "launch")
		if err := os.Mkdir(dir, 0o755); err != nil {
			return err
		}
		for _, program := range programs {
			if err := os.WriteFile(filepath.Join(dir, program), launcherScript, 0o755); err != nil {
				return err
			}
		}
		return nil
	})
	return filepath.Join(tree, "launch"), err
}
