package main

import (
	"github.com/spf13/cobra"

	"vhost-dedup/internal/daemon"
	"vhost-dedup/internal/daemon/bridge"
)

func (a *app) bridgeCommand() *cobra.Command {
	var config daemon.BridgeConfig
	var logging logFlags
	cmd := &cobra.Command{
		Use:   "vsock-bridge [VOLUME]",
		Short: "Give VMs a vsock device that needs no /dev/vhost-vsock",
		Long: `Run a vhost-user-vsock device that carries a guest agent's hints to the daemon.
One bridge serves all VMs. With VOLUME, it is for the VM whose first disk that is.

Start it before QEMU and keep it running: QEMU does not reconnect this device.
It outlives restarts of the daemon. QEMU cannot save or migrate a VM while it has
the device: see "detach --bridge".`,
		Example: `  vhost-dedup vsock-bridge &
  qemu-system-x86_64 -accel kvm $(vhost-dedup qemu-args web1)`,
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			if err := checkCID(cmd, config.CID); err != nil {
				return err
			}
			if config.Log, err = logging.logger(); err != nil {
				return err
			}
			if config.Pool, err = a.pool(); err != nil {
				return err
			}
			if len(args) > 0 {
				config.Volume = args[0]
			}
			return daemon.RunBridge(cmd.Context(), config)
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&config.Socket, "socket", "", "`PATH` for QEMU to connect to (default: [VOLUME.]vsock-bridge among the daemon's sockets)")
	flags.StringVar(&config.UDSPath, "uds-path", "", "forward a guest's port N to the socket `PATH`_N (default: the daemon's agent.vsock)")
	flags.Uint32Var(&config.CID, "cid", bridge.DefaultCID, "the guest's vsock address `N`")
	flags.StringVar(&config.SocketGroup, "socket-group", "", "let `GROUP` use the socket (default: as the daemon)")
	logging.register(cmd)
	return a.withOperands(cmd)
}

func checkCID(cmd *cobra.Command, cid uint32) error {
	if cid < bridge.DefaultCID || cid == 1<<32-1 {
		return usageErrorf(cmd, "a guest needs a vsock address of its own; give --cid a number from 3 up")
	}
	return nil
}
