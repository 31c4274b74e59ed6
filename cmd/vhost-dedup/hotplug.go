package main

import (
	"context"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/cli/qemu"
	"vhost-dedup/internal/layout"
)

// withMonitor gives cmd the flag --qmp, and runs do on that monitor. The volume
// may be empty if the command is about the bridge.
func (a *app) withMonitor(cmd *cobra.Command, bridge *bool, do func(ctx context.Context, monitor *qemu.Monitor, volume string) error) *cobra.Command {
	socket := cmd.Flags().String("qmp", "", "the VM's QMP `SOCKET` (required)")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(args) == 0 && !*bridge {
			return usageErrorf(cmd, "missing VOLUME")
		}
		if *socket == "" {
			return usageErrorf(cmd, "missing --qmp SOCKET")
		}
		monitor, err := qemu.Dial(cmd.Context(), strings.TrimPrefix(*socket, "unix:"))
		if err != nil {
			return err
		}
		defer monitor.Close()
		return do(cmd.Context(), monitor, strings.Join(args, ""))
	}
	return a.withOperands(cmd)
}

func (a *app) attachCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "attach [VOLUME]",
		Short: "Hot-plug a volume into a running QEMU",
		Long: `Add a volume to a running QEMU, which needs shared RAM (see "qemu-args") and a QMP
socket (-qmp unix:PATH,server=on,wait=off). A q35 or virt machine also needs a
free -device pcie-root-port,id=port1,chassis=1. If attaching fails, it is undone.

With --bridge, add the vsock bridge's device instead, as after a migration. VOLUME
is needed only for a bridge that was started with it.`,
		Example: `  vhost-dedup attach data --qmp web1.qmp
  vhost-dedup attach --bridge --qmp web1.qmp`,
	}
	bus := cmd.Flags().String("bus", "", "`ID` of the PCI bus or port to use (default: any that is free)")
	bridge := cmd.Flags().Bool("bridge", false, "add the vsock bridge's device, and no volume")
	return a.withMonitor(cmd, bridge, func(ctx context.Context, monitor *qemu.Monitor, name string) error {
		if *bridge {
			return a.attachBridge(ctx, monitor, name, *bus)
		}
		v, err := a.volume(ctx, name)
		switch {
		case err != nil:
			return err
		case !layout.Listening(v.Socket):
			return errNoDaemon
		case v.NBDConnections > 0 && !v.ReadOnly:
			return fault.Conflict.Errorf("volume %q is in use by an NBD client; end that first, or attach a clone", name)
		case v.Attached && v.NBDConnections == 0:
			return fault.Conflict.Errorf("volume %q is already in use by a VM; detach it there first, or attach a clone", name)
		case v.Waiting:
			notef("volume %q is kept for a VM that lost its connection; unless that is this VM, attach a clone, or see the daemon's log", name)
		}
		return monitor.Attach(ctx, qemu.Disk{Name: name, Socket: v.Socket}, *bus)
	})
}

func (a *app) attachBridge(ctx context.Context, monitor *qemu.Monitor, volume, bus string) error {
	place, _, err := a.layout()
	if err != nil {
		return err
	}
	socket := findBridge(place, volume)
	if !layout.Listening(socket) {
		return fault.NotFound.Errorf("no bridge listens at %q; start \"vhost-dedup vsock-bridge\"", socket)
	}
	return monitor.AttachBridge(ctx, socket, bus)
}

func (a *app) detachCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "detach [VOLUME]",
		Short: "Unplug a volume from a running QEMU",
		Long: `Remove a volume that "attach" or "qemu-args" gave to a running QEMU. Unmount it
in the guest first. The volume and its data stay in the pool.

With --bridge, remove the vsock bridge's device instead: QEMU cannot save or migrate
a VM that has it. Start the next QEMU with "qemu-args --vsock none", and run
"attach --bridge" once the VM is there. The agent reconnects by itself.`,
		Example: `  vhost-dedup detach data --qmp web1.qmp
  vhost-dedup detach --bridge --qmp web1.qmp`,
	}
	timeout := cmd.Flags().Duration("timeout", 30*time.Second, "time `D` that the guest gets to release the disk")
	bridge := cmd.Flags().Bool("bridge", false, "remove the vsock bridge's device, and no volume")
	return a.withMonitor(cmd, bridge, func(ctx context.Context, monitor *qemu.Monitor, name string) error {
		if *bridge {
			return monitor.DetachBridge(ctx, *timeout)
		}
		return monitor.Detach(ctx, qemu.Disk{Name: name}, *timeout)
	})
}
