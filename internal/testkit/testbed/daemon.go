package testbed

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"

	"vhost-dedup/internal/testkit/child"
)

// Daemon is a pool and the `vhost-dedup serve` that runs on it, if any.
// Start, Stop, Kill and StartBridge must not be called concurrently.
type Daemon struct {
	Pool  string   // the pool's directory
	Flags []string // for serve; a change applies from the next Start
	Env   []string // added to the environment of every command

	bed     *Bed
	binary  string
	log     string
	process *child.Process // nil while stopped
	bridges []int          // process ids
}

// NewDaemon prepares a daemon on a pool of its own, without starting it.
func (b *Bed) NewDaemon(flags ...string) (*Daemon, error) {
	binary, err := b.Binary()
	if err != nil {
		return nil, err
	}
	d := &Daemon{Pool: b.Path("pool"), Flags: flags, bed: b, binary: binary, log: b.Path("log")}
	b.add(part{name: "daemon on " + d.Pool, log: d.Log, end: d.Stop})
	return d, nil
}

// StartDaemon is NewDaemon followed by Start.
func (b *Bed) StartDaemon(ctx context.Context, flags ...string) (*Daemon, error) {
	d, err := b.NewDaemon(flags...)
	if err != nil {
		return nil, err
	}
	return d, d.Start(ctx)
}

// Start runs serve and returns once its control socket answers.
func (d *Daemon) Start(ctx context.Context) error {
	p, err := child.Start(d.Command(context.Background(), append([]string{"serve"}, d.Flags...)...), d.log)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	err = p.Await(ctx, func() bool {
		conn, err := net.Dial("unix", d.RunPath("control"))
		if err == nil {
			conn.Close()
		}
		return err == nil
	})
	if err != nil {
		p.Kill()
		return err
	}
	d.process = p
	return nil
}

// Stop ends the daemon with SIGTERM, if it was started. Anything but a clean
// exit is an error, and so is an earlier crash.
func (d *Daemon) Stop() error {
	p := d.process
	if p == nil {
		return nil
	}
	d.process = nil
	if err := p.Stop(); err != nil {
		return fmt.Errorf("the daemon did not stop cleanly: %w\n%s", err, child.Tail(p.Log(), 4*reportLines))
	}
	return nil
}

// Kill ends the daemon with SIGKILL. An earlier crash is an error.
func (d *Daemon) Kill() error {
	p := d.process
	d.process = nil
	if !p.Running() {
		return p.Exited()
	}
	p.Kill()
	return nil
}

// Restart is Stop followed by Start.
func (d *Daemon) Restart(ctx context.Context) error {
	if err := d.Stop(); err != nil {
		return err
	}
	return d.Start(ctx)
}

// Process returns the running serve, or nil.
func (d *Daemon) Process() *child.Process { return d.process }

// PIDs returns the process ids of the running serve and of the bridges.
func (d *Daemon) PIDs() []int { return append([]int{d.process.PID()}, d.bridges...) }

// Log returns what every run of serve has logged.
func (d *Daemon) Log() string {
	text, _ := os.ReadFile(d.log) // absent before the first Start
	return string(text)
}

// RunPath returns the path of name in the directory of the daemon's sockets.
func (d *Daemon) RunPath(name string) string { return filepath.Join(d.Pool, "run", name) }

// Socket returns a volume's vhost-user socket.
func (d *Daemon) Socket(volume string) string { return d.RunPath(volume + ".sock") }

// Command prepares vhost-dedup with args, on this pool and unaffected by the
// user's own settings.
func (d *Daemon) Command(ctx context.Context, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, d.binary, args...)
	for _, setting := range os.Environ() {
		if !strings.HasPrefix(setting, "VHOST_DEDUP_") {
			cmd.Env = append(cmd.Env, setting)
		}
	}
	cmd.Env = append(cmd.Env, "VHOST_DEDUP_POOL="+d.Pool, "GORACE=halt_on_error=1 atexit_sleep_ms=0")
	// Results must not depend on the host's RAM. Flags and Env can still say otherwise.
	cmd.Env = append(cmd.Env, "VHOST_DEDUP_MEMORY=512M")
	cmd.Env = append(cmd.Env, d.Env...)
	return cmd
}

// Run runs a command on this pool and returns its standard output. The error
// wraps an *exec.ExitError and includes the command's standard error.
func (d *Daemon) Run(ctx context.Context, args ...string) (string, error) {
	var stderr bytes.Buffer
	cmd := d.Command(ctx, args...)
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		err = fmt.Errorf("vhost-dedup %s: %w: %s", strings.Join(args, " "), err, bytes.TrimSpace(stderr.Bytes()))
	}
	return string(out), err
}

// CreateVolume makes a volume of size bytes and returns its socket.
func (d *Daemon) CreateVolume(ctx context.Context, name string, size int64) (string, error) {
	_, err := d.Run(ctx, "volume", "create", name, strconv.FormatInt(size, 10))
	return d.Socket(name), err
}

// StartBridge runs a vsock bridge for a volume's guest and returns its socket.
func (d *Daemon) StartBridge(ctx context.Context, volume string) (string, error) {
	p, err := d.bed.Start(d.Command(context.Background(), "vsock-bridge", volume))
	if err != nil {
		return "", err
	}
	d.bridges = append(d.bridges, p.PID())
	socket := d.RunPath(volume + ".vsock-bridge")
	return socket, awaitFile(ctx, p, socket)
}

// Stats runs `stats --json`.
func (d *Daemon) Stats(ctx context.Context) (Stats, error) {
	var stats Stats
	out, err := d.Run(ctx, "stats", "--json")
	if err != nil {
		return stats, err
	}
	return stats, json.Unmarshal([]byte(out), &stats)
}
