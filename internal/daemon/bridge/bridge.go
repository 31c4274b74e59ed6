// Package bridge gives guests a vsock device on hosts with no /dev/vhost-vsock.
//
// It follows the hybrid convention of Firecracker and Cloud Hypervisor: a
// guest's connection to port P of the host arrives at the Unix socket PATH_P.
// The bridge keeps no state beyond open connections, so whoever listens there
// can restart at will.
package bridge

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"time"

	"go.uber.org/zap"
	"golang.org/x/sync/errgroup"

	"vhost-dedup/internal/base/descriptors"
	"vhost-dedup/internal/base/ratelog"
	"vhost-dedup/vhostuser"
	"vhost-dedup/virtio/vsock"
)

// DefaultCID is the lowest address that a guest can have. Each VM has a device
// of its own, so all can share it.
const DefaultCID = 3

const (
	// maxVMs bounds the front ends that one bridge serves at once.
	maxVMs = 256
	// vmDescriptors are what one of them needs, with its agent's connection.
	vmDescriptors = 16
	// acceptRetry paces retries when the process is out of descriptors.
	acceptRetry = 100 * time.Millisecond
)

// Config describes a bridge.
type Config struct {
	Listener *net.UnixListener // for QEMU's vhost-user-vsock devices; Run closes it
	UDSPath  string            // the host's sockets, less their "_PORT"
	CID      uint32            // the guests' address; 0 means DefaultCID
	Log      *zap.Logger       // may be nil
}

// Run serves any number of VMs, in turn or at once, until ctx ends.
func Run(ctx context.Context, c Config) error {
	defer c.Listener.Close()
	log := ratelog.New(c.Log)
	if c.CID == 0 {
		c.CID = DefaultCID
	}
	device := vsock.Config{
		CID: c.CID,
		Dial: func(ctx context.Context, port uint32) (io.ReadWriteCloser, error) {
			conn, err := new(net.Dialer).DialContext(ctx, "unix", fmt.Sprintf("%s_%d", c.UDSPath, port))
			if err != nil && ctx.Err() == nil {
				log.Info("a guest's connection found no listener; is the daemon running?", zap.Error(err))
			}
			return conn, err
		},
		Report: func(err error) { log.Warn("rejected a guest's packet", zap.Error(err)) },
	}
	if err := device.Validate(); err != nil {
		return err
	}

	defer context.AfterFunc(ctx, func() { _ = c.Listener.Close() })()
	var vms errgroup.Group
	vms.SetLimit(maxVMs)
	for {
		socket, err := c.Listener.AcceptUnix()
		switch {
		case errors.Is(err, net.ErrClosed):
			return vms.Wait()
		case err != nil:
			log.Error("cannot accept a VM", zap.Error(descriptors.Explain(err)))
			time.Sleep(acceptRetry)
		case !vms.TryGo(func() error { serve(ctx, socket, device, log); return nil }):
			log.Warn("refused a VM: the bridge is full; start another bridge", zap.Int("limit", maxVMs))
			_ = socket.Close()
		}
	}
}

func serve(ctx context.Context, socket *net.UnixConn, config vsock.Config, log *zap.Logger) {
	defer socket.Close()
	if err := descriptors.New.Room(vmDescriptors); err != nil {
		log.Warn("refused a VM", zap.Error(err))
		return
	}
	log.Info("VM connected")
	device, err := vsock.New(config)
	if err == nil {
		err = vhostuser.ServeConnWithLog(ctx, socket, device, log)
	}
	if err != nil {
		log.Warn("dropped a VM; its vsock stays down until it is restarted", zap.Error(err))
		return
	}
	log.Info("VM disconnected")
}
