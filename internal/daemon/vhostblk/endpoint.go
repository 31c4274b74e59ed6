// Package vhostblk offers volumes to VMs as vhost-user-blk devices. It has their sockets,
// and joins their guests to the cache. Who may use a volume is for package attach to say.
package vhostblk

import (
	"context"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/base/descriptors"
	"vhost-dedup/internal/daemon/attach"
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

// An Endpoint offers one volume.
type Endpoint struct {
	volume *attach.Volume
	lender *Lender
	disk   *blk.Disk
	socket *Socket

	// established is the pid of the VM whose guest last ran on the volume. The holder
	// would not do: that may be a VM which was refused before its guest began.
	established atomic.Int64
}

// NewEndpoint makes an endpoint the volume's device.
func NewEndpoint(socket *Socket, v *attach.Volume, content *dedup.Volume, lender *Lender, log *zap.Logger) *Endpoint {
	info := content.Info()
	e := &Endpoint{volume: v, lender: lender, socket: socket, disk: blk.NewDisk(blk.Options{
		Size: info.Size, Serial: info.Serial, ReadOnly: info.ReadOnly,
		SectorSize: info.SectorSize, DiscardGranularity: info.DiscardGranularity,
		WriteThrough: info.WriteThrough, SaveWriteThrough: content.SetWriteThrough, Log: log,
	})}
	e.established.Store(nobody)
	if vm, held := v.Holder(); held && !vm.IsMember() {
		e.established.Store(int64(vm.PID()))
	}
	v.SetDevice(device{e.disk, e})
	return e
}

// admit refuses a newcomer while there are still descriptors for the guests that are running.
func (e *Endpoint) admit(pid int) (vhostuser.Attachment, error) {
	class := func() descriptors.Class {
		if last := e.established.Load(); last == int64(pid) || last == 0 {
			return descriptors.Established
		}
		return descriptors.New
	}
	// Those that are being admitted beside it have yet to open theirs.
	room := connectionDescriptors * int(e.socket.table.admitting.Add(1))
	defer e.socket.table.admitting.Add(-1)
	if class() == descriptors.Established {
		room = connectionDescriptors
	}
	if err := class().Room(room); err != nil {
		return vhostuser.Attachment{}, err
	}
	session, err := NewSession(e.volume, e.lender, pid)
	if err != nil {
		return vhostuser.Attachment{}, descriptors.Explain(err)
	}
	return vhostuser.Attachment{
		Device: e.disk.NewDevice(session),
		Notify: func(event vhostuser.Event) error {
			err := session.Notify(event)
			if err == nil && event.Kind == vhostuser.Starting {
				e.established.Store(int64(pid))
			}
			return err
		},
		Reserve:     session.client.Reserve,
		KeepEventfd: func(fd int) error { return class().Keep(fd) },
	}, nil
}

// TellSize tells the guest of a size that the volume already has. It returns
// false if a VM is attached and has not taken the news, which it is then given
// again whenever its device starts.
func (e *Endpoint) TellSize(bytes int64) (told bool) {
	e.disk.Resize(bytes)
	e.socket.notifyConfig()
	ctx, cancel := context.WithTimeout(context.Background(), tellTimeout)
	defer cancel()
	return e.socket.awaitConfigRead(ctx)
}

// device is an endpoint as an attach.Device.
type device struct {
	*blk.Disk
	endpoint *Endpoint
}

func (d device) SetPrivate(on bool) { d.endpoint.lender.client.SetPrivate(on) }

// SetDiscardGranularity is sure to reach a guest only once its VM has been started anew.
func (d device) SetDiscardGranularity(bytes int64) {
	d.Disk.SetDiscardGranularity(bytes)
	d.endpoint.socket.notifyConfig()
}
