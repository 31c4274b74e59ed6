package daemon

import (
	"net"

	"go.uber.org/zap"

	"vhost-dedup/vhostuser"
	"vhost-dedup/virtio"
	"vhost-dedup/virtio/blk"
)

// An endpoint offers one volume to a VM, as a vhost-user-blk device.
type endpoint struct {
	disk   *blk.Disk
	server *vhostuser.Server
}

func newEndpoint(listener *net.UnixListener, v *volume, log *zap.Logger) *endpoint {
	info := v.store.Info()
	disk := blk.NewDisk(blk.Options{
		Size: info.Size, Serial: info.Serial, ReadOnly: info.ReadOnly,
		WriteThrough: info.WriteThrough, SaveWriteThrough: v.store.SetWriteThrough, Log: log,
	})
	return &endpoint{disk, vhostuser.NewServer(listener, log, func() (virtio.Device, error) {
		session, err := v.path.Open()
		if err != nil {
			return nil, err
		}
		return disk.NewDevice(session), nil
	})}
}

// resized tells the guest of a size that the volume already has.
func (e *endpoint) resized(bytes int64) {
	e.disk.Resize(bytes)
	e.server.NotifyConfig()
}

func (e *endpoint) close() error { return e.server.Close() }
