// Package testbed runs the real programs for tests, the demo and benchmarks:
// daemons, vsock bridges, guests, qemu-storage-daemon and a simulated HDD.
package testbed

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"vhost-dedup/internal/testkit/child"
	"vhost-dedup/internal/testkit/guest"
)

const (
	// startTimeout bounds the wait for a server to listen. It is generous,
	// because it only has to turn a hang into an error.
	startTimeout = 2 * time.Minute
	// reportLines is how much of each log a report shows.
	reportLines = 60
)

// Bed owns a scratch directory and all that was started in it. It is safe for
// concurrent use.
type Bed struct {
	Dir string

	lastID atomic.Int32

	mu    sync.Mutex
	parts []part
}

// part is something that a Bed must report on and end.
type part struct {
	name string
	log  func() string
	end  func() error
}

// New makes a bed in the directory parent, or in /var/tmp if that is empty:
// /tmp is often in memory, where O_DIRECT means nothing.
func New(parent string) (*Bed, error) {
	if parent == "" {
		parent = "/var/tmp"
	}
	parent, err := filepath.Abs(parent)
	if err != nil {
		return nil, err
	}
	dir, err := os.MkdirTemp(parent, "vd")
	if err != nil {
		return nil, err
	}
	return &Bed{Dir: dir}, nil
}

// TB is the part of testing.TB that ForTest needs.
type TB interface {
	Helper()
	Cleanup(func())
	Failed() bool
	Log(...any)
	Error(...any)
	Fatal(...any)
}

// ForTest makes a bed that ends with the test, and prints its report if the
// test has failed.
func ForTest(t TB) *Bed {
	t.Helper()
	b, err := New("")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if t.Failed() {
			t.Log(b.Report())
		}
		if err := b.Close(); err != nil {
			t.Error(err)
		}
	})
	return b
}

// Path returns a path in the bed that ends in name and was never returned before.
func (b *Bed) Path(name string) string {
	return filepath.Join(b.Dir, fmt.Sprintf("%d-%s", b.lastID.Add(1), name))
}

func (b *Bed) add(p part) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.parts = append(b.parts, p)
}

// Report returns the end of every log and console.
func (b *Bed) Report() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	var report strings.Builder
	for _, p := range b.parts {
		if log := p.log(); log != "" {
			fmt.Fprintf(&report, "\n===== %s =====\n%s\n", p.name, child.Tail(log, reportLines))
		}
	}
	return report.String()
}

// Close ends everything, newest first, and removes the directory. A daemon that
// has crashed, or does not stop cleanly, is an error.
func (b *Bed) Close() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	var errs []error
	for _, p := range slices.Backward(b.parts) {
		errs = append(errs, p.end())
	}
	b.parts = nil
	return errors.Join(append(errs, os.RemoveAll(b.Dir))...)
}

// Start runs cmd until the bed is closed.
func (b *Bed) Start(cmd *exec.Cmd) (*child.Process, error) {
	p, err := child.Start(cmd, b.Path("log"))
	if err != nil {
		return nil, fmt.Errorf("testbed: %w", err)
	}
	b.add(part{name: cmd.String(), log: p.Log, end: func() error { p.Kill(); return nil }})
	return p, nil
}

// Boot starts a guest that runs until the bed is closed.
func (b *Bed) Boot(ctx context.Context, c guest.Config) (*guest.VM, error) {
	dir := b.Path("guest")
	vm, err := guest.Boot(ctx, dir, c)
	if err != nil {
		return nil, err
	}
	b.add(part{
		name: filepath.Base(dir) + ": console, then QEMU's log",
		log:  func() string { return vm.Console() + vm.Log() },
		end:  func() error { vm.Kill(); return nil },
	})
	return vm, nil
}

// awaitFile waits until p has made path. If that is a socket it does not
// connect, which a vhost-user server would take for its one front end.
func awaitFile(ctx context.Context, p *child.Process, path string) error {
	ctx, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	return p.Await(ctx, func() bool {
		_, err := os.Stat(path)
		return err == nil
	})
}
