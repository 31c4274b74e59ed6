package diskimage

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"syscall"
	"time"
)

// The least of the NBD protocol: the fixed-newstyle handshake, then one request
// at a time with simple replies. Every number is big-endian.
const (
	nbdOptionMagic  = 0x49484156454f5054 // "IHAVEOPT"
	nbdRequestMagic = 0x25609513
	nbdReplyMagic   = 0x67446698

	nbdFixedNewstyle = 1 << 0
	nbdNoZeroes      = 1 << 1
	nbdOptExportName = 1
)

type nbdCommand uint16

const (
	nbdRead       nbdCommand = 0
	nbdWrite      nbdCommand = 1
	nbdDisconnect nbdCommand = 2
	nbdFlush      nbdCommand = 3
)

type nbdRequest struct {
	Magic   uint32
	Flags   uint16
	Command nbdCommand
	Cookie  uint64
	Offset  int64
	Length  uint32
}

// nbdDisk is an image that a qemu-nbd of our own serves to us alone.
type nbdDisk struct {
	server *tool
	exited chan struct{} // closed when the server has ended
	status error         // how it ended
	conn   net.Conn
}

func openNBD(ctx context.Context, image *layer, flags ...string) (*nbdDisk, error) {
	// Not under $TMPDIR, which may be too long for a socket.
	dir, err := os.MkdirTemp("/tmp", "vhost-dedup-")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(dir)
	socket := filepath.Join(dir, "nbd")
	d := &nbdDisk{
		server: image.tool(ctx, "qemu-nbd", append(flags, "--socket", socket)...),
		exited: make(chan struct{}),
	}
	if err := d.server.Start(); err != nil {
		return nil, d.server.explain(err)
	}
	go func() {
		d.status = d.server.Wait()
		close(d.exited)
	}()
	for {
		if d.conn, err = new(net.Dialer).DialContext(ctx, "unix", socket); err == nil {
			break
		}
		select {
		case <-d.exited:
			return nil, d.server.explain(err)
		case <-time.After(5 * time.Millisecond):
		}
	}
	if err := d.handshake(); err != nil {
		_ = d.conn.Close()
		_ = d.server.Process.Kill()
		<-d.exited
		return nil, d.server.explain(err)
	}
	return d, nil
}

func (d *nbdDisk) handshake() error {
	var greeting struct {
		Magic, OptionMagic uint64
		Flags              uint16
	}
	if err := binary.Read(d.conn, binary.BigEndian, &greeting); err != nil {
		return err
	}
	if greeting.OptionMagic != nbdOptionMagic {
		return errors.New("qemu-nbd speaks an unknown protocol")
	}
	choice := struct {
		Flags          uint32
		Magic          uint64
		Option, Length uint32
	}{nbdFixedNewstyle | nbdNoZeroes, nbdOptionMagic, nbdOptExportName, 0}
	if err := binary.Write(d.conn, binary.BigEndian, choice); err != nil {
		return err
	}
	var export struct {
		Size  uint64
		Flags uint16
	}
	return binary.Read(d.conn, binary.BigEndian, &export)
}

// request sends data with a write, and fills it after a read.
func (d *nbdDisk) request(command nbdCommand, offset int64, data []byte) (int, error) {
	err := binary.Write(d.conn, binary.BigEndian,
		nbdRequest{Magic: nbdRequestMagic, Command: command, Offset: offset, Length: uint32(len(data))})
	if err == nil && command == nbdWrite {
		_, err = d.conn.Write(data)
	}
	var reply struct {
		Magic, Errno uint32
		Cookie       uint64
	}
	if err == nil {
		err = binary.Read(d.conn, binary.BigEndian, &reply)
	}
	switch {
	case err != nil:
	case reply.Magic != nbdReplyMagic:
		err = errors.New("unknown reply")
	case reply.Errno != 0:
		err = syscall.Errno(reply.Errno)
	case command == nbdRead:
		_, err = io.ReadFull(d.conn, data)
	}
	if err != nil {
		return 0, fmt.Errorf("qemu-nbd: %w", err)
	}
	return len(data), nil
}

func (d *nbdDisk) ReadAt(p []byte, offset int64) (int, error) {
	return d.request(nbdRead, offset, p)
}

func (d *nbdDisk) WriteAt(p []byte, offset int64) (int, error) {
	return d.request(nbdWrite, offset, p)
}

func (d *nbdDisk) Sync() error {
	_, err := d.request(nbdFlush, 0, nil)
	return err
}

// Close waits for the server, which ends with its only client.
func (d *nbdDisk) Close() error {
	_ = binary.Write(d.conn, binary.BigEndian, nbdRequest{Magic: nbdRequestMagic, Command: nbdDisconnect})
	_ = d.conn.Close()
	<-d.exited
	return d.server.explain(d.status)
}
