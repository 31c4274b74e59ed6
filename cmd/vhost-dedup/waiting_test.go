package main

import (
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"vhost-dedup/internal/control"
	"vhost-dedup/internal/daemon/attach/attachments"
	"vhost-dedup/internal/testkit/frontend"
)

// attach connects a front end that dials again only when it is told to.
func (c *cli) attach(volume string) *frontend.Disk {
	c.t.Helper()
	disk, err := frontend.Connect(c.Socket(volume), frontend.Options{})
	check(c.t, err)
	c.t.Cleanup(disk.Close)
	return disk
}

func TestVolumeThatAVMWaitsForIsKept(t *testing.T) {
	t.Parallel()
	for name, lose := range map[string]func(*cli) error{
		"stopped":   (*cli).Stop,
		"killed":    (*cli).Kill,
		"restarted": func(c *cli) error { return c.Restart(c.t.Context()) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := newCLI(t).serving()
			c.ok("volume", "create", "a", "1M")
			disk := c.attach("a")
			check(t, lose(c))
			c.refused(4, "waiting to get it back", "volume", "delete", "a")
			c.refused(2, "--force", "volume", "resize", "a", "512K")
			expectText(t, c.ok("volume", "list").stdout, "waiting")
			expectText(t, c.ok("volume", "resize", "a", "2M").stderr, "could not be told")
			if v := decode[control.Volume](c, "volume", "resize", "a", "3M"); !v.SizePending || !v.Waiting || v.Attached {
				t.Errorf("resized %+v", v)
			}

			check(t, c.Restart(t.Context()))
			check(t, disk.Reconnect())
			if v := c.volumes()[0]; v.Waiting || !v.Attached {
				t.Errorf("with the VM back: %+v", v)
			}
			disk.Close()
			eventually(t, "the VM has left", func() bool { return !c.volumes()[0].Attached })
			check(t, c.Stop())
			if o := c.ok("volume", "resize", "a", "4M"); o.stderr != "" {
				t.Errorf("with no VM: %+v", o)
			}
			c.ok("volume", "delete", "a")
		})
	}
}

func TestVMNeverGetsTheDiskThatTookItsName(t *testing.T) {
	t.Parallel()
	for name, stop := range map[string]bool{"running": false, "stopped": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := newCLI(t).serving()
			c.ok("volume", "create", "a", "1M")
			disk := c.attach("a")
			if stop {
				check(t, c.Stop())
			}
			c.ok("volume", "delete", "a", "--force")
			expectText(t, c.ok("volume", "create", "a", "1M").stderr, "kept off")
			if stop {
				c.serving()
			}
			for range 2 {
				if disk.Reconnect() == nil {
					t.Fatal("the VM was given the new disk")
				}
				eventually(t, "the log says why", func() bool { return strings.Contains(c.Log(), "an earlier volume of this name") })
				check(t, c.Restart(t.Context()))
			}
			c.ok("volume", "delete", "a") // that VM has no claim on this one
		})
	}
}

func TestSecondVMCannotTakeTheVolumeOfOneThatWaits(t *testing.T) {
	t.Parallel()
	c := newCLI(t).serving()
	v := decode[control.Volume](c, "volume", "create", "a", "1M")
	check(t, c.Stop())
	first := exec.CommandContext(t.Context(), "sleep", "1h")
	check(t, first.Start())
	holders, err := attachments.Open(filepath.Dir(v.Socket))
	check(t, err)
	check(t, holders.Enter(attachments.Disk{Name: v.Name, Serial: v.Serial}, first.Process.Pid))

	c.serving()
	if second, err := frontend.Connect(v.Socket, frontend.Options{}); err == nil {
		second.Close()
		t.Fatal("the second VM was given the disk")
	}
	eventually(t, "the log says why", func() bool { return strings.Contains(c.Log(), "another VM is waiting") })
	check(t, first.Process.Kill())
	_ = first.Wait()
	c.attach("a")
}

func TestResizeSaysWhetherTheGuestWasTold(t *testing.T) {
	t.Parallel()
	c := newCLI(t).serving()
	c.ok("volume", "create", "a", "1M")
	disk := c.attach("a")
	heard := make(chan error, 1)
	go func() {
		err := disk.AwaitConfigChange()
		if err == nil {
			_, err = disk.Size()
		}
		heard <- err
	}()
	if v := decode[control.Volume](c, "volume", "resize", "a", "2M"); v.SizePending {
		t.Errorf("under a running guest: %+v", v)
	}
	check(t, <-heard)
	_, err := disk.Queues[0].Stop()
	check(t, err)
	if v := decode[control.Volume](c, "volume", "resize", "a", "3M"); !v.SizePending || v.Size != 3*mib {
		t.Errorf("under a paused guest: %+v", v)
	}
}

func TestFrontEndSeesANewDiscardGranularity(t *testing.T) {
	t.Parallel()
	const discardSectorAlignment = 44 // its offset in the configuration space
	c := newCLI(t).serving()
	c.ok("volume", "create", "a", "1M")
	c.ok("volume", "set", "a", "--discard-granularity", "32K")
	if sectors, err := c.attach("a").Config(discardSectorAlignment, 1); err != nil || sectors[0] != 64 {
		t.Errorf("the alignment is %v sectors, %v", sectors, err)
	}
}
