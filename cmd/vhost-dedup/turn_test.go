package main

import (
	"os"
	"strings"
	"syscall"
	"testing"

	"vhost-dedup/internal/control"
	"vhost-dedup/internal/extent"
	"vhost-dedup/internal/layout"
)

func TestLostControlSocketIsNotWaitedFor(t *testing.T) {
	t.Parallel()
	c := newCLI(t).serving()
	eventually(t, "the daemon says that it serves", func() bool {
		_, daemon, err := layout.Find(c.Pool)
		return err == nil && daemon.Serving
	})
	check(t, os.Remove(c.RunPath("control")))
	c.refused(1, "lost its control socket", "volume", "list")
	c.refused(4, "another daemon", "serve")
	c.refused(4, "stop it first", "check")
}

// The test stands in for a daemon that takes its time to stop.
func TestCommandsWaitOutADaemonThatIsLeaving(t *testing.T) {
	t.Parallel()
	for _, line := range []string{"volume list", "check"} {
		c := newCLI(t)
		c.ok("volume", "create", "a", "1M")
		leaving, err := layout.Layout{Pool: c.Pool}.Announce(layout.Policy{}, layout.Settings{})
		check(t, err)
		command, err := c.bed.Start(c.command(strings.Fields(line)...))
		check(t, err)
		check(t, command.Await(t.Context(), func() bool { return strings.Contains(command.Log(), "waiting") }))
		check(t, leaving.Close())
		check(t, command.Wait())
	}
}

func TestServeOutwaitsAStalledDaemonThatWasToldToStop(t *testing.T) {
	t.Parallel()
	c := newCLI(t).serving()
	old := c.Process()
	old.Signal(syscall.SIGSTOP)
	defer old.Signal(syscall.SIGCONT)
	next, err := c.bed.Start(c.command("serve"))
	check(t, err)
	old.Signal(syscall.SIGTERM)
	check(t, next.Await(t.Context(), func() bool { return strings.Contains(next.Log(), "waiting") }))
	old.Signal(syscall.SIGCONT)
	check(t, old.Wait())
	check(t, next.Await(t.Context(), func() bool { return strings.Contains(next.Log(), "ready") }))
}

// Neither client moves on until the daemon has exited.
func TestStalledTransfersDoNotHoldUpAStop(t *testing.T) {
	t.Parallel()
	c := newCLI(t).serving()
	c.ok("volume", "import", "a", c.file("image", noise(1, 16*mib)))
	stored := c.stats().PhysicalBlocks
	client := control.NewClient(c.RunPath("control"))
	var importErr error
	exportErr := client.Export(t.Context(), "a", func(int64, []byte) error {
		if c.Process() != nil {
			_, importErr = client.Import(t.Context(), control.Spec{Name: "b", Size: 8 * mib}, func(sink extent.Sink) error {
				check(t, sink(0, noise(2, mib)))
				eventually(t, "the import is under way", func() bool { return c.stats().PhysicalBlocks > stored })
				check(t, c.Stop())
				return nil
			})
		}
		return nil
	})
	if exportErr == nil || importErr == nil || !strings.Contains(importErr.Error(), "the daemon is stopping") {
		t.Errorf("the export gave %v, and the import %v", exportErr, importErr)
	}
	c.serving().expectVolumes("a")
	eventually(t, "the import's blocks are free", func() bool { return c.stats().PhysicalBlocks == stored })
}
