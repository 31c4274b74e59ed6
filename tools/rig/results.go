package rig

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"

	"vhost-dedup/internal/testkit/guest"
)

const resultsFile = "results.json"

// Machine is the kind of host that results come from.
type Machine struct {
	CPU         string `json:"cpu"`
	Cores       int    `json:"cores"`
	QEMU        string `json:"qemu"`
	Accelerator string `json:"accelerator"`
}

// ThisMachine describes the host. What cannot be found out stays empty.
func ThisMachine(ctx context.Context) Machine {
	cpu, _ := os.ReadFile("/proc/cpuinfo")
	qemu, _ := exec.CommandContext(ctx, "qemu-storage-daemon", "--version").Output()
	find := func(pattern string, text []byte) string {
		if match := regexp.MustCompile(pattern).FindSubmatch(text); match != nil {
			return string(match[1])
		}
		return ""
	}
	return Machine{
		CPU: find(`model name\s*: (.*)`, cpu), Cores: runtime.NumCPU(),
		QEMU: find(`version (\S+)`, qemu), Accelerator: guest.Accelerator(),
	}
}

// GuestKind returns "KVM" or "emulated".
func (m Machine) GuestKind() string {
	if m.Accelerator == "kvm" {
		return "KVM"
	}
	return "emulated"
}

// LoadResults reads what SaveResults left in dir, if anything.
func LoadResults[T any](dir string, results *T) error {
	path := filepath.Join(dir, resultsFile)
	text, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err == nil {
		err = json.Unmarshal(text, results)
	}
	if err != nil {
		return fmt.Errorf("%s: %w; remove it to start afresh", path, err)
	}
	return nil
}

// SaveResults writes results into dir as JSON.
func SaveResults[T any](dir string, results *T) error {
	text, err := json.MarshalIndent(results, "", " ")
	if err != nil {
		return err
	}
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	return os.WriteFile(filepath.Join(dir, resultsFile), append(text, '\n'), 0o644)
}
