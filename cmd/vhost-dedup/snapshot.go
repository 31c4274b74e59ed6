package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"slices"
	"syscall"

	"github.com/spf13/cobra"

	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/cli/guestagent"
	"vhost-dedup/internal/control"
)

func (a *app) snapshotCommand() *cobra.Command {
	var private bool
	var agentSocket string
	cmd := &cobra.Command{
		Use:   "snapshot VOLUME NAME [VOLUME NAME]...",
		Short: "Make read-only copies of volumes",
		Long: `Make a read-only copy, also of a volume in use. A snapshot is independent of its
source: it can be attached, cloned, exported and deleted like any volume.

Several are taken at one instant, all or none. With --freeze, the guest's
filesystems are frozen for that instant, so that the snapshots need no recovery.
They are thawed again whatever happens.`,
		Example: `  vhost-dedup volume snapshot web1 web1-monday
  vhost-dedup volume snapshot db db-monday db-log db-log-monday --freeze db.qga`,
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			var specs []control.Spec
			for pair := range slices.Chunk(args, 2) {
				specs = append(specs, control.Spec{Source: pair[0], Name: pair[1], Snapshot: true, Private: private})
			}
			var made []control.Volume
			take := func(ctx context.Context) (err error) {
				made, err = a.snapshot(ctx, specs)
				return err
			}
			if cmd.Flags().Changed("freeze") {
				err = a.whileFrozen(cmd.Context(), agentSocket, specs, take)
			} else {
				err = take(cmd.Context())
			}
			switch {
			case err != nil && made != nil:
				return fmt.Errorf("the snapshots were made, but %w", err)
			case err != nil:
				return err
			case len(made) == 1:
				return a.showVolume("Created", made[0], nil)
			}
			return a.showVolumes("Created", made)
		},
	}
	cmd.Flags().BoolVar(&private, "private", false, privateUsage+" (default: as VOLUME)")
	cmd.Flags().StringVar(&agentSocket, "freeze", "", "freeze the guest's filesystems through the qemu-guest-agent behind `SOCKET`")
	return a.withOperands(a.offerJSON(cmd))
}

// snapshot asks for a single one in the way that an older daemon knows too.
func (a *app) snapshot(ctx context.Context, specs []control.Spec) ([]control.Volume, error) {
	if len(specs) > 1 {
		return ask(ctx, a.with, control.CopyVolumes, "", specs)
	}
	v, err := ask(ctx, a.with, control.CreateVolume, "", specs[0])
	if err != nil {
		return nil, err
	}
	return []control.Volume{v}, nil
}

func (a *app) whileFrozen(ctx context.Context, socket string, specs []control.Spec, take func(context.Context) error) error {
	if err := a.with(ctx, func(c control.Client) error { return checkFreezable(ctx, c, specs) }); err != nil {
		return err
	}
	agent, err := guestagent.Dial(ctx, socket)
	if err != nil {
		return err
	}
	defer agent.Close()
	dismiss, err := startThawer(socket)
	if err != nil {
		return fmt.Errorf("start the process that would thaw the guest if this one were killed: %w", err)
	}
	defer dismiss()
	signal.Ignore(syscall.SIGTSTP) // a suspended command would leave the guest frozen
	return agent.WhileFrozen(ctx, func(ctx context.Context, filesystems int) error {
		if filesystems == 0 {
			notef("the guest has no filesystem that can be frozen")
		}
		return take(ctx)
	})
}

// checkFreezable spares a guest a freeze that could not end, or would be in vain.
func checkFreezable(ctx context.Context, c control.Client, specs []control.Spec) error {
	for _, spec := range specs {
		source, err := c.Volume(ctx, spec.Source)
		if err != nil {
			return err
		}
		if source.Waiting {
			return fault.Conflict.Errorf("the VM of volume %q is waiting for its disk, and cannot freeze it; start the daemon, or resume the VM", spec.Source)
		}
		if _, err := c.Volume(ctx, spec.Name); err == nil {
			return fault.Conflict.Errorf("volume %q already exists; choose another name, or delete it first", spec.Name)
		}
	}
	return nil
}

const thawerName = "thaw-when-orphaned"

// startThawer starts a process that thaws the guest if this one ends without
// dismissing it. It has a session of its own, which no signal to this one's reaches.
func startThawer(socket string) (dismiss func(), err error) {
	program, err := os.Executable()
	if err != nil {
		return nil, err
	}
	cmd := exec.Command(program, thawerName, "--", socket)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	lifeline, err := cmd.StdinPipe()
	if err == nil {
		err = cmd.Start()
	}
	return func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
		_ = lifeline.Close()
	}, err
}

func thawerCommand() *cobra.Command {
	return &cobra.Command{
		Use: thawerName + " SOCKET", Hidden: true, Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			_, _ = io.Copy(io.Discard, os.Stdin) // however that ends, the parent has
			return guestagent.Thaw(context.WithoutCancel(cmd.Context()), args[0])
		},
	}
}
