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
)

// recipe returns the commands of the first block under a heading of the guide.
func recipe(t *testing.T, page, heading string) string {
	t.Helper()
	text, err := os.ReadFile("../docs/guide/" + page)
	check(t, err)
	found := regexp.MustCompile("(?s)# " + regexp.QuoteMeta(heading) + "\n.*?```sh\n(.*?)```").FindSubmatch(text)
	if found == nil {
		t.Fatalf("%s has no commands under %q", page, heading)
	}
	return string(found[1])
}

// A shell runs scripts on the host, in a directory of its own, where vhost-dedup is the rig's.
type shell struct {
	*rig
	dir string
	env []string // more
}

func (r *rig) shell(env ...string) shell {
	r.t.Helper()
	s := shell{r, r.bed.Path("work"), env}
	check(r.t, os.Mkdir(s.dir, 0o700))
	check(r.t, os.Symlink(r.daemon.Command(r.t.Context()).Path, filepath.Join(s.dir, "vhost-dedup")))
	return s
}

func (s shell) command(ctx context.Context, script string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, "bash", "-eo", "pipefail", "-c", script)
	cmd.Dir = s.dir
	cmd.Env = slices.Concat(s.daemon.Command(ctx).Env, []string{fmt.Sprintf("PATH=%s:%s", s.dir, os.Getenv("PATH"))}, s.env)
	return cmd
}

// sh returns the script's standard output, without its last newline.
func (s shell) sh(script string) string {
	s.t.Helper()
	var complaints strings.Builder
	cmd := s.command(s.t.Context(), script)
	cmd.Stderr = &complaints
	out, err := cmd.Output()
	if err != nil {
		s.t.Fatalf("%s: %v\n%s%s", script, err, out, &complaints)
	}
	return strings.TrimSuffix(string(out), "\n")
}

func expectText(t *testing.T, text string, wanted ...string) {
	t.Helper()
	for _, words := range wanted {
		if !strings.Contains(text, words) {
			t.Errorf("%q is missing from:\n%s", words, text)
		}
	}
}
