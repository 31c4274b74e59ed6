package vhostuser

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"os"

	"golang.org/x/sys/unix"

	"vhost-dedup/internal/base/descriptors"
)

// A message is a header (request u32, flags u32, size u32), a payload, and
// descriptors as ancillary data.
const (
	headerSize = 12
	// maxPayload is above the largest valid payload, a full configuration space.
	maxPayload = 512
	// maxFiles is one for each region of SET_MEM_TABLE.
	maxFiles = 8

	flagVersion     = 1 << 0
	flagVersionMask = 3
	flagReply       = 1 << 2
	flagNeedReply   = 1 << 3
)

var native = binary.NativeEndian

// request is a message's type.
type request uint32

type message struct {
	request request
	flags   uint32
	payload []byte
	files   []*descriptor
}

// A descriptor is a file descriptor with one owner. It is not an os.File,
// which would register the peer's eventfds with the runtime's poller and wake
// a thread for every kick and interrupt.
type descriptor struct{ fd int }

// close closes the descriptor, if there is one.
func (d *descriptor) close() {
	if d != nil {
		_ = unix.Close(d.fd)
	}
}

// intoFile hands the descriptor over to an os.File.
func (d *descriptor) intoFile() *os.File { return os.NewFile(uintptr(d.fd), "shared memory") }

func (m *message) u16(off int) uint16 { return native.Uint16(m.payload[off:]) }
func (m *message) u32(off int) uint32 { return native.Uint32(m.payload[off:]) }
func (m *message) u64(off int) uint64 { return native.Uint64(m.payload[off:]) }

// takeFiles gives the caller the message's descriptors, which must number n.
func (m *message) takeFiles(n int) ([]*descriptor, error) {
	if len(m.files) != n {
		return nil, fmt.Errorf("%d descriptors are attached, not %d", len(m.files), n)
	}
	files := m.files
	m.files = nil
	return files, nil
}

func (m *message) closeFiles() {
	for _, f := range m.files {
		f.close()
	}
	m.files = nil
}

// reply returns an answer to m.
func (m *message) reply(payload []byte) *message {
	return &message{request: m.request, flags: flagVersion | flagReply, payload: payload}
}

func (m *message) replyU64(v uint64) *message { return m.reply(native.AppendUint64(nil, v)) }

// readMessage returns io.EOF if the peer hung up between messages.
func readMessage(socket *net.UnixConn) (*message, error) {
	m := new(message)
	if err := m.read(socket); err != nil {
		m.closeFiles()
		return nil, err
	}
	return m, nil
}

func (m *message) read(socket *net.UnixConn) error {
	var header [headerSize]byte
	if err := m.fill(socket, header[:1]); err != nil {
		return err
	}
	err := m.fill(socket, header[1:])
	if err == nil {
		m.request, m.flags = request(native.Uint32(header[0:])), native.Uint32(header[4:])
		size := native.Uint32(header[8:])
		if m.flags&(flagVersionMask|flagReply) != flagVersion {
			return fmt.Errorf("message flags %#x are not those of a vhost-user request", m.flags)
		}
		if size > maxPayload {
			return fmt.Errorf("message of %d bytes exceeds the limit of %d", size, maxPayload)
		}
		m.payload = make([]byte, size)
		err = m.fill(socket, m.payload)
	}
	if errors.Is(err, io.EOF) {
		return errors.New("it hung up in the middle of a message")
	}
	return err
}

// fill reads all of p, and collects the descriptors that come with it.
func (m *message) fill(socket *net.UnixConn, p []byte) error {
	control := make([]byte, unix.CmsgSpace(4*maxFiles))
	for len(p) > 0 {
		n, controlLen, flags, _, err := socket.ReadMsgUnix(p, control)
		if err != nil {
			return err
		}
		headers, err := unix.ParseSocketControlMessage(control[:controlLen])
		if err != nil {
			return err
		}
		for i := range headers {
			fds, _ := unix.ParseUnixRights(&headers[i]) // other kinds carry none
			for _, fd := range fds {
				m.files = append(m.files, &descriptor{fd})
			}
		}
		switch cut := flags&unix.MSG_CTRUNC != 0; {
		case cut && len(m.files) < maxFiles: // so the buffer had room
			return fmt.Errorf("the kernel withheld a message's descriptors; unless a security policy forbids them, %w", descriptors.Current().Short())
		case cut || len(m.files) > maxFiles:
			return fmt.Errorf("message has more than %d descriptors", maxFiles)
		}
		if n == 0 {
			return io.EOF
		}
		p = p[n:]
	}
	return nil
}

func (m *message) encode() []byte {
	p := native.AppendUint32(nil, uint32(m.request))
	p = native.AppendUint32(p, m.flags)
	p = native.AppendUint32(p, uint32(len(m.payload)))
	return append(p, m.payload...)
}

// write sends the message. Linux sends one this small whole or not at all.
func (m *message) write(socket *net.UnixConn) error {
	var control []byte
	for _, f := range m.files {
		control = append(control, unix.UnixRights(f.fd)...)
	}
	_, _, err := socket.WriteMsgUnix(m.encode(), control, nil)
	return err
}
