package guest

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"

	"vhost-dedup/internal/testkit/child"
)

// debian is a choice of Debian's packages.
type debian struct {
	suite     string
	backports bool // prefer the suite's backports
	packages  []string
}

// unpack extracts the packages and all that they depend on into dir.
func (d debian) unpack(ctx context.Context, dir string) error {
	mode := "chrootless" // needs no privilege, and runs no package's scripts
	if os.Geteuid() == 0 {
		mode = "root"
	}
	return d.mmdebstrap(ctx, dir, "--variant=extract", "--mode="+mode)
}

func (d debian) mmdebstrap(ctx context.Context, target string, options ...string) error {
	args := slices.Concat([]string{"--architectures=amd64", "--include=" + strings.Join(d.packages, ",")}, options)
	if d.backports {
		// The backports come from whichever mirror mmdebstrap chose for the suite.
		const addSource = `--setup-hook=sed -i 's/^\(deb .* %[1]s\) main$/&\n\1-backports main/' "$1/etc/apt/sources.list"`
		args = append(args, fmt.Sprintf(addSource, d.suite), fmt.Sprintf(`--aptopt=APT::Default-Release "%s-backports"`, d.suite))
	}
	out, err := exec.CommandContext(ctx, "mmdebstrap", append(args, d.suite, target)...).CombinedOutput()
	if err != nil {
		return fmt.Errorf("guest: mmdebstrap: %w; scripts/setup.sh installs what it needs\n%s", err, child.Tail(string(out), 15))
	}
	return nil
}
