//go:build long

package sabotage

import (
	"os"
	"os/exec"
	"strings"
	"testing"
)

func TestEverySafeguardIsMissed(t *testing.T) {
	for _, s := range sabotages {
		t.Run(s.name, func(t *testing.T) {
			// A sabotaged guest may hang, and its test must have the time to give up on it.
			cmd := exec.CommandContext(t.Context(), "go", "test", "-vet=off", "-count=1", "-failfast", "-timeout=15m", "-run=^"+s.test+"$", s.pkg)
			// The environment also reaches the builds that tests start.
			cmd.Dir, cmd.Env = root, append(os.Environ(), "GOFLAGS="+os.Getenv("GOFLAGS")+" -overlay="+s.overlay(t))
			if out, _ := cmd.CombinedOutput(); !strings.Contains(string(out), "--- FAIL: "+s.test) || strings.Contains(string(out), "# vhost-dedup") {
				t.Fatalf("%s did not fail as a test:\n%.2000s", s.test, out)
			}
		})
	}
}
