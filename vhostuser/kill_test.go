package vhostuser_test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"vhost-dedup/cache"
	"vhost-dedup/dedup"
	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/child"
	"vhost-dedup/internal/testkit/frontend"
	"vhost-dedup/internal/testkit/pattern"
	"vhost-dedup/internal/testkit/workload"
)

const (
	// victimEnv makes the test below the server, on the pool in that directory.
	victimEnv    = "VHOSTUSER_TEST_VICTIM"
	victimBlocks = 4096
)

func serveUntilKilled(t *testing.T, dir string) {
	pool := assert.Must(dedup.Open(filepath.Join(dir, "pool"), dedup.Options{}))
	_, forked := serveSpread(t, filepath.Join(dir, "s"), pool, cache.Auto)
	fmt.Println("listening")
	assert.Eventually(t, "forks are writing", func() bool { return forked.Load() > 200 })
	fmt.Println("dealt out")
	select {}
}

func TestKillWhileRingsAreDealtOutLosesNoRequest(t *testing.T) {
	if dir := os.Getenv(victimEnv); dir != "" {
		serveUntilKilled(t, dir)
	}
	dir := t.TempDir()
	assert.OK(t, createPool(dir, victimBlocks).Close())
	var victim *child.Process
	t.Cleanup(func() { victim.Kill() })
	await := func(line string) {
		assert.OK(t, victim.Await(t.Context(), func() bool { return strings.Contains(victim.Log(), line) }))
	}
	restart := func() {
		_ = os.Remove(filepath.Join(dir, "s"))
		cmd := exec.CommandContext(t.Context(), assert.Must(os.Executable()), "-test.run=^"+t.Name()+"$")
		cmd.Env = append(os.Environ(), victimEnv+"="+dir)
		victim = assert.Must(child.Start(cmd, filepath.Join(t.TempDir(), "log")))
		await("listening")
	}
	restart()
	options := frontend.Options{Queues: 4, Reconnect: true, FirstIndex: 65000}
	v := assert.Must(workload.Connect(filepath.Join(dir, "s"), make([]pattern.ID, victimBlocks), options))
	defer v.Close()
	// The front end fails on a second completion, and would wait in vain for a lost one.
	keepBusy(t, v, func() {
		for range 5 {
			await("dealt out")
			victim.Kill()
			restart()
		}
		await("dealt out")
	})
}
