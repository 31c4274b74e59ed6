package diskimage

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os/exec"
	"strings"
	"syscall"
	"unicode"
)

// maxStderrBytes bounds what is kept of a tool's standard error.
const maxStderrBytes = 1 << 10

// A tool is one run of qemu-img or qemu-nbd.
type tool struct {
	*exec.Cmd
	stderr firstBytes
}

func newTool(ctx context.Context, name string, args ...string) *tool {
	t := &tool{Cmd: exec.CommandContext(ctx, name, args...)}
	t.Stderr = &t.stderr
	// In a group of its own the tool misses the terminal's Ctrl-C, whose effect
	// on it would otherwise be reported as a damaged image.
	t.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	return t
}

// explain turns the error of a finished tool into one line in its own words.
func (t *tool) explain(err error) error {
	if errors.Is(err, exec.ErrNotFound) {
		return fmt.Errorf("formats other than raw need %s; install it (Debian and Ubuntu: qemu-utils)", t.Args[0])
	}
	line, _, _ := strings.Cut(string(t.stderr), "\n")
	if err == nil || line == "" {
		return err
	}
	// The line can quote the image, whose text must not drive the terminal.
	return errors.New(strings.Map(func(r rune) rune {
		if unicode.IsPrint(r) {
			return r
		}
		return '?'
	}, line))
}

// decodeOutput runs the tool, and parses what it prints even if it fails.
func (t *tool) decodeOutput(result any) error {
	var output bytes.Buffer
	t.Stdout = &output
	runErr := t.Run()
	decodeErr := json.Unmarshal(output.Bytes(), result)
	if runErr != nil {
		return t.explain(runErr)
	}
	return decodeErr
}

type firstBytes []byte

func (b *firstBytes) Write(p []byte) (int, error) {
	*b = append(*b, p[:min(len(p), maxStderrBytes-len(*b))]...)
	return len(p), nil
}
