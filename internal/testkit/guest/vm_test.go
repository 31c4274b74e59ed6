package guest

import (
	"errors"
	"testing"
)

// Every test in a guest relies on a failure there being reported as one.
func TestFailuresInTheGuestAreReported(t *testing.T) {
	vm, err := Boot(t.Context(), t.TempDir(), Config{})
	if err != nil {
		t.Fatal(err)
	}
	defer vm.Kill()

	var exit *ExitError
	out, err := vm.Run(t.Context(), "echo out; echo err >&2; (exit 3) | cat; echo not reached")
	if !errors.As(err, &exit) || exit.Status != 3 || out != "out\nerr" {
		t.Errorf("a failed pipeline gave %q, %v", out, err)
	}
	// A second runner meets a port that cannot be opened, as the first may at boot.
	const outlastsPort = `mknod /dev/vport-p1 c 0 1; touch /tmp/said; guest-runner 2>/tmp/said &
		until [ "$(wc -l </tmp/said)" -gt 1 ]; do jobs >/dev/null; kill -0 $!; usleep 10000; done; kill $!`
	if out, err := vm.Run(t.Context(), outlastsPort); err != nil {
		t.Errorf("the runner did not wait for its port: %q, %v", out, err)
	}
	if _, err := vm.Run(t.Context(), "echo c >/proc/sysrq-trigger"); !errors.Is(err, ErrGone) {
		t.Errorf("a kernel panic gave %v", err)
	}
	if _, err := vm.Run(t.Context(), "true"); !errors.Is(err, ErrGone) {
		t.Errorf("a command for a dead guest gave %v", err)
	}
}
