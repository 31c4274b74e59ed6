package daemon

import (
	"cmp"
	"context"

	systemd "github.com/coreos/go-systemd/v22/daemon"
	"go.uber.org/zap"

	"vhost-dedup/internal/daemon/bridge"
	"vhost-dedup/internal/layout"
	"vhost-dedup/internal/privilege"
)

// BridgeConfig is what "vhost-dedup vsock-bridge" is told. Whatever is empty
// follows from where the pool's daemon has its sockets.
type BridgeConfig struct {
	Pool        string
	Volume      string // names the socket; empty for the bridge that all VMs share
	Socket      string
	SocketGroup string
	UDSPath     string
	CID         uint32
	Log         *zap.Logger
}

// RunBridge runs a vsock bridge until ctx ends. The daemon need not be running.
func RunBridge(ctx context.Context, c BridgeConfig) error {
	var place layout.Layout
	if c.Socket == "" || c.UDSPath == "" {
		var err error
		if place, _, err = layout.Find(c.Pool); err != nil {
			return err
		}
	}
	group, err := layout.LookupGroup(cmp.Or(c.SocketGroup, place.SocketGroup))
	if err != nil {
		return err
	}
	serve := func(socket string) error {
		listener, err := layout.Listen(socket, group)
		if err != nil {
			return err
		}
		udsPath := cmp.Or(c.UDSPath, place.AgentBase())
		c.Log.Info("ready", zap.String("socket", socket), zap.String("uds_path", udsPath))
		notify(c.Log, systemd.SdNotifyReady)
		return bridge.Run(ctx, bridge.Config{Listener: listener, UDSPath: udsPath, CID: c.CID, Log: c.Log})
	}
	if c.Socket != "" {
		return serve(c.Socket)
	}
	return privilege.AsOwner(c.Pool, func() error {
		if _, err := place.MakeRunDir(group); err != nil {
			return err
		}
		return serve(place.Bridge(c.Volume))
	})
}
