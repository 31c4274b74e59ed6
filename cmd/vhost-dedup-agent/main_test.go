package main

import (
	"debug/elf"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

// What the agent does is tested inside guests, in package vmtests.
func TestBinaryIsSmallAndStatic(t *testing.T) {
	const limit = 6 << 20
	for arch, machine := range map[string]elf.Machine{"amd64": elf.EM_X86_64, "arm64": elf.EM_AARCH64} {
		t.Run(arch, func(t *testing.T) {
			path := filepath.Join(t.TempDir(), "agent")
			build := exec.CommandContext(t.Context(), "go", "build", "-ldflags=-s -w", "-o", path, ".")
			build.Env = append(os.Environ(), "CGO_ENABLED=0", "GOARCH="+arch)
			if output, err := build.CombinedOutput(); err != nil {
				t.Fatalf("%v\n%s", err, output)
			}
			info, err := os.Stat(path)
			if err != nil {
				t.Fatal(err)
			}
			binary, err := elf.Open(path)
			if err != nil {
				t.Fatal(err)
			}
			defer binary.Close()
			if dynamic := binary.Section(".interp") != nil; dynamic || binary.Machine != machine || info.Size() > limit {
				t.Errorf("%d bytes for %v, dynamic = %v; want a static binary of at most %d", info.Size(), binary.Machine, dynamic, limit)
			}
		})
	}
}
