package frontend

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"time"

	"golang.org/x/sys/unix"
)

// Message is the type of a vhost-user message.
type Message uint32

// The messages that a front end sends.
const (
	GetFeatures         Message = 1
	SetFeatures         Message = 2
	SetOwner            Message = 3
	SetMemTable         Message = 5
	SetLogBase          Message = 6
	SetVringNum         Message = 8
	SetVringAddr        Message = 9
	SetVringBase        Message = 10
	GetVringBase        Message = 11
	SetVringKick        Message = 12
	SetVringCall        Message = 13
	GetProtocolFeatures Message = 15
	SetProtocolFeatures Message = 16
	SetVringEnable      Message = 18
	SetBackendChannel   Message = 21
	GetConfig           Message = 24
	SetConfig           Message = 25
	GetInflight         Message = 31
	SetInflight         Message = 32
	AddMemRegion        Message = 37
	RemoveMemRegion     Message = 38
)

// Flags of a message's header.
const (
	FlagVersion   = 1
	FlagReply     = 4
	FlagNeedReply = 8
)

const (
	headerSize = 12
	// hangTimeout turns a hang into an error.
	hangTimeout = time.Minute
)

var le = binary.LittleEndian

// Pack encodes fixed-size values as a payload.
func Pack(values ...any) []byte {
	var p []byte
	for _, v := range values {
		var err error
		if p, err = binary.Append(p, le, v); err != nil {
			panic(err)
		}
	}
	return p
}

// Encode returns a whole message.
func Encode(m Message, flags uint32, payload []byte) []byte {
	return Pack(m, flags, uint32(len(payload)), payload)
}

// Conn sends any message, sensible or not.
type Conn struct {
	*net.UnixConn
	fd int
}

// Dial connects to a back end and sends nothing.
func Dial(socket string) (*Conn, error) {
	conn, err := net.DialUnix("unix", nil, &net.UnixAddr{Name: socket, Net: "unix"})
	if err != nil {
		return nil, err
	}
	c := &Conn{UnixConn: conn}
	raw, err := conn.SyscallConn()
	if err == nil {
		err = raw.Control(func(fd uintptr) { c.fd = int(fd) })
	}
	return c, err
}

// Send sends bytes and descriptors.
func (c *Conn) Send(p []byte, fds ...int) error {
	var rights []byte
	if len(fds) > 0 {
		rights = unix.UnixRights(fds...)
	}
	if err := c.SetDeadline(time.Now().Add(hangTimeout)); err != nil {
		return err
	}
	_, _, err := c.WriteMsgUnix(p, rights, nil)
	return err
}

// Get sends a message that has a reply, and returns that.
func (c *Conn) Get(m Message, payload []byte) ([]byte, error) {
	reply, _, err := c.exchange(m, FlagVersion, payload)
	return reply, err
}

// Set sends a message and waits for its acknowledgement.
func (c *Conn) Set(m Message, payload []byte, fds ...int) error {
	reply, _, err := c.exchange(m, FlagVersion|FlagNeedReply, payload, fds...)
	if err == nil && (len(reply) != 8 || le.Uint64(reply) != 0) {
		err = fmt.Errorf("the back end refused message %d", m)
	}
	return err
}

func (c *Conn) getU64(m Message) (uint64, error) {
	reply, err := c.Get(m, nil)
	if err != nil {
		return 0, err
	}
	return le.Uint64(reply), nil
}

func (c *Conn) exchange(m Message, flags uint32, payload []byte, fds ...int) (reply []byte, received []int, err error) {
	if err := c.Send(Encode(m, flags, payload), fds...); err != nil {
		return nil, nil, err
	}
	header, control := make([]byte, headerSize), make([]byte, unix.CmsgSpace(4))
	n, controlLen, _, _, err := c.ReadMsgUnix(header, control)
	if err != nil {
		return nil, nil, err
	}
	if n != headerSize || Message(le.Uint32(header)) != m || le.Uint32(header[4:]) != FlagVersion|FlagReply {
		return nil, nil, fmt.Errorf("message %d got the reply header %x", m, header[:n])
	}
	if parts, _ := unix.ParseSocketControlMessage(control[:controlLen]); len(parts) > 0 {
		received, _ = unix.ParseUnixRights(&parts[0])
	}
	reply = make([]byte, le.Uint32(header[8:]))
	_, err = io.ReadFull(c, reply)
	return reply, received, err
}

// AwaitHangUp waits for the back end to close the connection, without reading.
func (c *Conn) AwaitHangUp() error {
	return await([]unix.PollFd{{Fd: int32(c.fd), Events: unix.POLLRDHUP}})
}

// HasHungUp reports whether the back end's hang-up can be seen now.
func (c *Conn) HasHungUp() bool {
	n, _ := unix.Poll([]unix.PollFd{{Fd: int32(c.fd), Events: unix.POLLRDHUP}}, 0)
	return n > 0
}

// await blocks until one of the events occurs.
func await(fds []unix.PollFd) error {
	for {
		n, err := unix.Poll(fds, int(hangTimeout.Milliseconds()))
		switch {
		case errors.Is(err, unix.EINTR):
		case err == nil && n == 0:
			return fmt.Errorf("the back end did nothing for %v", hangTimeout)
		default:
			return err
		}
	}
}
