package vmtests

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/guest"
	"vhost-dedup/internal/testkit/testbed"
)

const (
	mib       = 1 << 20
	blockSize = 4096

	// timeout bounds one step of a test. It only turns a hang into a failure
	// that prints the logs, so it is far above any real duration.
	timeout = 4 * time.Minute
)

// Nearly every line of these tests uses one of the two.
var (
	check      = assert.OK
	eventually = assert.Eventually
)

func TestMain(m *testing.M) {
	if err := guest.Prepare(context.Background(), qemus...); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	m.Run()
}

// rig is a running daemon whose helpers fail the test on any error. A failed
// test prints the daemon's log and the guests' consoles.
type rig struct {
	t      *testing.T
	bed    *testbed.Bed
	daemon *testbed.Daemon
	qemu   guest.QEMU // runs the rig's guests
}

// borrowingAlone is for tests in which a block that no guest holds must come from the disk.
var borrowingAlone = []string{"--host-cache", "0"}

func newRig(t *testing.T, serveFlags ...string) *rig {
	t.Helper()
	bed := testbed.ForTest(t)
	daemon, err := bed.StartDaemon(t.Context(), serveFlags...)
	check(t, err)
	return &rig{t: t, bed: bed, daemon: daemon}
}

// onEveryQEMU runs test once for each of qemus, in parallel, on a new rig.
func onEveryQEMU(t *testing.T, test func(*testing.T, *rig)) {
	t.Parallel()
	for _, qemu := range qemus {
		t.Run(string(qemu), func(t *testing.T) {
			t.Parallel()
			r := newRig(t)
			r.qemu = qemu
			test(t, r)
		})
	}
}

// qemuProgram returns the path of the rig's QEMU.
func (r *rig) qemuProgram() string {
	r.t.Helper()
	program, err := r.qemu.Program(step(r.t))
	check(r.t, err)
	return program
}

// qemuArgs returns what qemu-args prints for a guest of the usual size.
func (r *rig) qemuArgs(volumes ...string) []string {
	r.t.Helper()
	var printed struct{ Args []string }
	out := r.cli(append([]string{"qemu-args", "--ram", "512M", "--qemu", r.qemuProgram(), "--json"}, volumes...)...)
	check(r.t, json.Unmarshal([]byte(out), &printed))
	return printed.Args
}

// in returns the rig for use in a subtest.
func (r *rig) in(t *testing.T) *rig { return &rig{t: t, bed: r.bed, daemon: r.daemon, qemu: r.qemu} }

// step returns the context for one step of a test.
func step(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), timeout)
	t.Cleanup(cancel)
	return ctx
}

// cli runs vhost-dedup on the rig's pool and returns its output.
func (r *rig) cli(args ...string) string {
	r.t.Helper()
	out, err := r.daemon.Run(step(r.t), args...)
	check(r.t, err)
	return out
}

// volume creates a volume and returns its socket.
func (r *rig) volume(name string, size int64) string {
	r.t.Helper()
	socket, err := r.daemon.CreateVolume(step(r.t), name, size)
	check(r.t, err)
	return socket
}

// bridge starts a vsock bridge for a volume's guest and returns its socket.
func (r *rig) bridge(volume string) string {
	r.t.Helper()
	socket, err := r.daemon.StartBridge(step(r.t), volume)
	check(r.t, err)
	return socket
}

// agentFiles returns the files that put vhost-dedup-agent on a guest's PATH.
func (r *rig) agentFiles() map[string]string {
	r.t.Helper()
	files, err := r.bed.AgentFiles()
	check(r.t, err)
	return files
}

func (r *rig) stats() testbed.Stats {
	r.t.Helper()
	stats, err := r.daemon.Stats(step(r.t))
	check(r.t, err)
	return stats
}

// during returns what the daemon counted while do ran.
func (r *rig) during(do func()) testbed.Counters {
	r.t.Helper()
	before := r.stats()
	do()
	return r.stats().Since(before)
}

// machine is a guest whose helpers fail the test on any error.
type machine struct {
	*guest.VM
	t *testing.T
}

func (r *rig) boot(c guest.Config) *machine {
	r.t.Helper()
	c.QEMU = r.qemu
	vm, err := r.bed.Boot(step(r.t), c)
	check(r.t, err)
	return &machine{VM: vm, t: r.t}
}

// in returns the machine for use in a subtest.
func (m *machine) in(t *testing.T) *machine { return &machine{VM: m.VM, t: t} }

// sh runs a script and returns its output.
func (m *machine) sh(script string) string {
	m.t.Helper()
	out, err := m.Run(step(m.t), script)
	check(m.t, err)
	return out
}

func (m *machine) shf(format string, args ...any) string {
	m.t.Helper()
	return m.sh(fmt.Sprintf(format, args...))
}

// number runs a script that prints one integer.
func (m *machine) number(script string) int64 {
	m.t.Helper()
	n, err := strconv.ParseInt(strings.TrimSpace(m.sh(script)), 10, 64)
	check(m.t, err)
	return n
}

// expect runs a script that must print want.
func (m *machine) expect(script, want string) {
	m.t.Helper()
	if got := m.sh(script); got != want {
		m.t.Fatalf("%s\nprinted %q, want %q", script, got, want)
	}
}

// refuses runs a script that must fail with status, and say words.
func (m *machine) refuses(status int, words, script string) {
	m.t.Helper()
	out, err := m.Run(step(m.t), script)
	if exit, ok := errors.AsType[*guest.ExitError](err); !ok || exit.Status != status || !strings.Contains(out, words) {
		m.t.Fatalf("%s\ngave %v; want status %d and %q", script, err, status, words)
	}
}

func (m *machine) fio(args ...string) guest.FioResult {
	m.t.Helper()
	result, err := m.Fio(step(m.t), args...)
	check(m.t, err)
	return result
}

// qmpArgs are the arguments of a monitor command.
type qmpArgs map[string]any

func (m *machine) qmp(command string, args qmpArgs) {
	m.t.Helper()
	if args == nil {
		args = qmpArgs{}
	}
	check(m.t, m.QMP(command, args, nil))
}
