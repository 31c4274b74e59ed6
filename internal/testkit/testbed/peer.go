package testbed

import (
	"context"
	"os/exec"

	"vhost-dedup/internal/testkit/child"
)

// Peer is a qemu-storage-daemon that serves one disk over vhost-user.
type Peer struct {
	*child.Process
	Socket string
}

// StartPeer serves the raw file path. options are those of QEMU's file driver,
// such as "cache.direct=on,aio=io_uring".
func (b *Bed) StartPeer(ctx context.Context, path, options string) (*Peer, error) {
	return b.startPeer(ctx, "driver=file,locking=off,filename="+path+","+options)
}

// StartQcow2Peer serves the qcow2 image path, through the host's page cache.
func (b *Bed) StartQcow2Peer(ctx context.Context, path string) (*Peer, error) {
	return b.startPeer(ctx, "driver=qcow2,file.driver=file,file.filename="+path)
}

func (b *Bed) startPeer(ctx context.Context, blockdev string) (*Peer, error) {
	socket, ready := b.Path("peer.sock"), b.Path("peer.pid")
	p, err := b.Start(exec.Command("qemu-storage-daemon",
		"--blockdev", "node-name=disk,discard=unmap,"+blockdev,
		"--export", "type=vhost-user-blk,id=export,node-name=disk,writable=on,num-queues=8,addr.type=unix,addr.path="+socket,
		"--pidfile", ready)) // written once the export listens
	if err != nil {
		return nil, err
	}
	return &Peer{Process: p, Socket: socket}, awaitFile(ctx, p, ready)
}
