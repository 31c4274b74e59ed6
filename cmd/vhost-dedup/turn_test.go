package main

import (
	"errors"
	"os"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sync/errgroup"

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

// A busy guest makes the deletion rest between its steps.
func TestDeletionThatAStopOvertakesSucceeds(t *testing.T) {
	t.Parallel()
	c := newCLI(t).serving()
	client := control.NewClient(c.RunPath("control"))
	const blocks, apart = 10_000, 4 * mib
	_, err := client.Import(t.Context(), control.Spec{Name: "scattered", Size: blocks * apart}, func(sink extent.Sink) (err error) {
		block := noise(1, 4096)
		for i := int64(0); i < blocks && err == nil; i++ {
			err = sink(i*apart, block)
		}
		return err
	})
	check(t, err)
	c.ok("volume", "create", "busy", "1M")
	disk := c.attach("busy")
	var guest, command errgroup.Group
	guest.Go(func() (err error) {
		for block := make([]byte, 4096); err == nil; {
			_, err = disk.ReadAt(block, 0)
		}
		return nil // the daemon has gone
	})
	command.Go(func() error {
		_, err := control.DeleteVolume.Call(t.Context(), client, "scattered", control.Options{})
		return err
	})
	eventually(t, "the deletion has begun", func() bool { return !layout.Listening(c.Socket("scattered")) })
	check(t, errors.Join(c.Stop(), command.Wait(), guest.Wait()))
	c.serving().expectVolumes("busy")
	eventually(t, "its blocks are free", func() bool { return c.stats().PhysicalBlocks == 0 })
}
