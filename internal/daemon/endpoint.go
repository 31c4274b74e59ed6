package daemon

import (
	"context"
	"net"
	"path/filepath"
	"time"

	"go.uber.org/zap"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/base/ratelog"
	"vhost-dedup/vhostuser"
	"vhost-dedup/virtio/blk"
)

// tellTimeout is how long a running VM may take to ask for a disk's new size.
const tellTimeout = 10 * time.Second

// An endpoint offers one volume to a VM, as a vhost-user-blk device.
type endpoint struct {
	disk   *blk.Disk
	server *vhostuser.Server
}

func newEndpoint(listener *net.UnixListener, v *volume, log *zap.Logger) *endpoint {
	info := v.store.Info()
	disk := blk.NewDisk(blk.Options{
		Size: info.Size, Serial: info.Serial, ReadOnly: info.ReadOnly,
		SectorSize: info.SectorSize, DiscardGranularity: info.DiscardGranularity,
		WriteThrough: info.WriteThrough, SaveWriteThrough: v.store.SetWriteThrough, Log: log,
	})
	g := v.path
	g.device, g.log = disk, ratelog.New(log)
	g.reserved = reservation(filepath.Join(filepath.Dir(listener.Addr().String()), info.Serial+".reserved"))
	return &endpoint{disk, vhostuser.NewSharedServer(listener, log, g.admit)}
}

// resized tells the guest of a size that the volume already has. It returns
// false if a VM is attached and has not taken the news, which it is then given
// again whenever its device starts.
func (e *endpoint) resized(bytes int64) (told bool) {
	e.disk.Resize(bytes)
	e.server.NotifyConfig()
	ctx, cancel := context.WithTimeout(context.Background(), tellTimeout)
	defer cancel()
	return e.server.AwaitConfigRead(ctx)
}

// reconfigured applies the volume's discard granularity. A guest is sure to
// see it only once its VM has been started anew.
func (e *endpoint) reconfigured(info dedup.VolumeInfo) {
	e.disk.SetDiscardGranularity(info.DiscardGranularity)
	e.server.NotifyConfig()
}

func (e *endpoint) close() error { return e.server.Close() }
