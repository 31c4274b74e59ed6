package daemon

import (
	"context"
	"net"
	"path/filepath"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/base/descriptors"
	"vhost-dedup/internal/base/ratelog"
	"vhost-dedup/vhostuser"
	"vhost-dedup/virtio/blk"
)

// tellTimeout is how long a running VM may take to ask for a disk's new size.
const tellTimeout = 10 * time.Second

const (
	// connectionDescriptors are what a front end with one queue needs beyond its socket.
	connectionDescriptors = 8
	// nobody is no process's pid. That of one which cannot be seen is 0.
	nobody = -1
)

// An endpoint offers one volume to a VM, as a vhost-user-blk device.
type endpoint struct {
	admission *admission
	disk      *blk.Disk
	server    *volumeSocket
	sockets   *socketTable

	// established is the pid of the VM whose guest last ran on the volume. The registry
	// would not do: it also has a VM that was refused before its guest began.
	established atomic.Int64
}

// newEndpoint does not listen yet: its socket must be added to the table.
func newEndpoint(v *volume, path string, sockets *socketTable, log *zap.Logger) *endpoint {
	info, g := v.store.Info(), v.path
	e := &endpoint{admission: g, sockets: sockets, disk: blk.NewDisk(blk.Options{
		Size: info.Size, Serial: info.Serial, ReadOnly: info.ReadOnly,
		SectorSize: info.SectorSize, DiscardGranularity: info.DiscardGranularity,
		WriteThrough: info.WriteThrough, SaveWriteThrough: v.store.SetWriteThrough, Log: log,
	})}
	e.server = &volumeSocket{
		name: info.Name, serial: info.Serial, path: path, snapshot: info.ReadOnly,
		awaited: func() bool { return v.usage().waiting },
		serve:   func(l *net.UnixListener) *vhostuser.Server { return vhostuser.NewSharedServer(l, log, e.admit) },
	}
	e.established.Store(nobody)
	if vm, held := g.registry.Holder(g.disk); held {
		e.established.Store(int64(vm.PID()))
	}
	g.device, g.log = e.disk, ratelog.New(log)
	g.reserved = reservation(filepath.Join(filepath.Dir(path), info.Serial+".reserved"))
	return e
}

// admit is the admission's, for a front end that there are descriptors for. A newcomer
// is refused while there are still some for the guests that are running.
func (e *endpoint) admit(pid int) (vhostuser.Attachment, error) {
	class := func() descriptors.Class {
		if last := e.established.Load(); last == int64(pid) || last == 0 {
			return descriptors.Established
		}
		return descriptors.New
	}
	// Those that are being admitted beside it have yet to open theirs.
	room := connectionDescriptors * int(e.sockets.admitting.Add(1))
	defer e.sockets.admitting.Add(-1)
	if class() == descriptors.Established {
		room = connectionDescriptors
	}
	if err := class().Room(room); err != nil {
		return vhostuser.Attachment{}, err
	}
	attach, err := e.admission.admit(pid)
	if err != nil {
		return attach, descriptors.Explain(err)
	}
	notify := attach.Notify
	attach.Notify = func(event vhostuser.Event) error {
		err := notify(event)
		if err == nil && event.Kind == vhostuser.Starting {
			e.established.Store(int64(pid))
		}
		return err
	}
	attach.KeepEventfd = func(fd int) error { return class().Keep(fd) }
	return attach, nil
}

// resized tells the guest of a size that the volume already has. It returns
// false if a VM is attached and has not taken the news, which it is then given
// again whenever its device starts.
func (e *endpoint) resized(bytes int64) (told bool) {
	e.disk.Resize(bytes)
	e.server.notifyConfig()
	ctx, cancel := context.WithTimeout(context.Background(), tellTimeout)
	defer cancel()
	return e.server.awaitConfigRead(ctx)
}

// reconfigured applies the volume's discard granularity. A guest is sure to
// see it only once its VM has been started anew.
func (e *endpoint) reconfigured(info dedup.VolumeInfo) {
	e.disk.SetDiscardGranularity(info.DiscardGranularity)
	e.server.notifyConfig()
}

func (e *endpoint) close() error { return e.sockets.remove(e.server) }

// unserved says why a daemon has no socket for the volume, or is empty.
func (v *volume) unserved() string {
	if v.endpoint == nil {
		return ""
	}
	if err := v.endpoint.server.whyUnserved(); err != nil {
		return err.Error()
	}
	return ""
}
