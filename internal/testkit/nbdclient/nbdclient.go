// Package nbdclient is an NBD client for tests, which can also misbehave. It shares no
// code or number with the server, and refuses any reply that the protocol does not allow.
package nbdclient

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"syscall"
	"time"
)

// The options.
const (
	OptExportName   = 1
	OptAbort        = 2
	OptList         = 3
	OptStartTLS     = 5
	OptInfo         = 6
	OptGo           = 7
	OptStructured   = 8
	OptListContexts = 9
	OptSetContexts  = 10
)

// Their refusals.
const (
	Unsupported = 1<<31 + 1
	Policy      = 1<<31 + 2
	Invalid     = 1<<31 + 3
	Unknown     = 1<<31 + 6
	TooBig      = 1<<31 + 9
)

// The commands.
const (
	Read        = 0
	Write       = 1
	Disconnect  = 2
	Flush       = 3
	Trim        = 4
	Cache       = 5
	WriteZeroes = 6
	BlockStatus = 7
)

// Their flags.
const (
	FUA      = 1
	NoHole   = 2
	One      = 8
	FastZero = 16
)

// hangTimeout only turns a hang into a failure.
const hangTimeout = 4 * time.Minute

// A Client is one connection. One goroutine may Send while another does Receive.
type Client struct {
	*net.UnixConn
	Size  int64
	Flags uint16 // of the export

	structured bool
}

// Pack encodes numbers as on the wire, and strings with their length.
func Pack(values ...any) (b []byte) {
	for _, value := range values {
		if text, is := value.(string); is {
			b = append(binary.BigEndian.AppendUint32(b, uint32(len(text))), text...)
			continue
		}
		var err error
		if b, err = binary.Append(b, binary.BigEndian, value); err != nil {
			panic(err)
		}
	}
	return b
}

// Connect returns a client that has read and sent nothing.
func Connect(socket string) (*Client, error) {
	conn, err := net.DialUnix("unix", nil, &net.UnixAddr{Name: socket})
	if err != nil {
		return nil, err
	}
	return &Client{UnixConn: conn}, conn.SetDeadline(time.Now().Add(hangTimeout))
}

// Dial returns a client that has been greeted, and may send options.
func Dial(socket string) (*Client, error) {
	c, err := Connect(socket)
	if err != nil {
		return nil, err
	}
	var greeting [18]byte
	if err = c.take(&greeting); err == nil && string(greeting[:]) != "NBDMAGICIHAVEOPT\x00\x03" {
		err = fmt.Errorf("the greeting is %q", greeting)
	}
	if err == nil {
		_, err = c.Write(Pack(uint32(3)))
	}
	if err != nil {
		return nil, errors.Join(err, c.Close())
	}
	return c, nil
}

// Open is Dial and Go. With any contexts, it first asks for structured replies and selects them.
func Open(socket, export string, contexts ...string) (*Client, error) {
	c, err := Dial(socket)
	if err != nil {
		return nil, err
	}
	if len(contexts) > 0 {
		if _, err = c.Option(OptStructured, nil); err == nil {
			_, err = c.Contexts(OptSetContexts, export, contexts...)
		}
	}
	if err == nil {
		err = c.Info(OptGo, export)
	}
	if err != nil {
		return nil, errors.Join(err, c.Close())
	}
	return c, nil
}

func (c *Client) take(into any) error { return binary.Read(c, binary.BigEndian, into) }

// A RefusalError is an option's error.
type RefusalError struct {
	Kind    uint32
	Message string
}

func (e RefusalError) Error() string { return fmt.Sprintf("refused (%#x): %s", e.Kind, e.Message) }

// OptionBytes returns an option as on the wire.
func OptionBytes(option uint32, data []byte) []byte {
	return Pack([]byte("IHAVEOPT"), option, string(data))
}

// Option returns the data of the replies that come before the acknowledgement.
func (c *Client) Option(option uint32, data []byte) (replies [][]byte, err error) {
	if _, err := c.Write(OptionBytes(option, data)); err != nil {
		return nil, err
	}
	for {
		var head struct {
			Magic                uint64
			Option, Kind, Length uint32
		}
		if err := c.take(&head); err != nil {
			return nil, err
		}
		if head.Magic != 0x3e889045565a9 || head.Option != option {
			return nil, fmt.Errorf("option %d is answered with %+v", option, head)
		}
		reply := make([]byte, head.Length)
		switch _, err := io.ReadFull(c, reply); {
		case err != nil:
			return nil, err
		case head.Kind>>31 == 1:
			return nil, RefusalError{head.Kind, string(reply)}
		case head.Kind == 1:
			c.structured = c.structured || option == OptStructured
			return replies, nil
		}
		replies = append(replies, reply)
	}
}

// Info is for OptInfo and OptGo, and sets Size and Flags.
func (c *Client) Info(option uint32, export string) error {
	replies, err := c.Option(option, Pack(export, uint16(0)))
	for _, reply := range replies {
		if bytes.HasPrefix(reply, []byte{0, 0}) {
			c.Size, c.Flags = int64(binary.BigEndian.Uint64(reply[2:])), binary.BigEndian.Uint16(reply[10:])
		}
	}
	return err
}

// Contexts lists or selects, and returns the names.
func (c *Client) Contexts(option uint32, export string, queries ...string) (names []string, err error) {
	data := Pack(export, uint32(len(queries)))
	for _, query := range queries {
		data = append(data, Pack(query)...)
	}
	replies, err := c.Option(option, data)
	for _, reply := range replies {
		names = append(names, string(reply[4:]))
	}
	return names, err
}

// A Request with Data is as long as that.
type Request struct {
	Command, Flags uint16
	Cookie         uint64
	Offset         int64
	Length         uint32
	Data           []byte
}

// Bytes returns it as on the wire.
func (r Request) Bytes() []byte {
	return append(Pack(uint32(0x25609513), r.Flags, r.Command, r.Cookie, r.Offset, max(r.Length, uint32(len(r.Data)))), r.Data...)
}

// Send does not wait for the replies.
func (c *Client) Send(requests ...Request) error {
	var all []byte
	for _, r := range requests {
		all = append(all, r.Bytes()...)
	}
	_, err := c.Write(all)
	return err
}

// An Extent is one of a block status.
type Extent struct{ Length, Status uint32 }

// A Reply is all the chunks for one request.
type Reply struct {
	Cookie  uint64
	Errno   syscall.Errno
	Message string
	Data    []byte
	Extents [][]Extent // by the context's ID
}

// Receive takes the next reply, which must be for r unless that is no read.
func (c *Client) Receive(r Request) (reply Reply, err error) {
	for last := false; !last && err == nil; {
		var head struct {
			Magic, Word uint32
			Cookie      uint64
		}
		if err = c.take(&head); err != nil {
			return reply, err
		}
		switch reply.Cookie = head.Cookie; {
		case head.Magic == 0x668e33ef && c.structured:
			last, err = head.Word>>16 == 1, c.takeChunk(r, uint16(head.Word), &reply)
		case head.Magic != 0x67446698 || c.structured && r.Command == Read:
			err = fmt.Errorf("a reply begins with %#x", head.Magic)
		case head.Word != 0 || r.Command != Read:
			last, reply.Errno = true, syscall.Errno(head.Word)
		default:
			last, reply.Data = true, make([]byte, r.Length)
			_, err = io.ReadFull(c, reply.Data)
		}
	}
	if err == nil && r.Command == Read && reply.Errno == 0 && len(reply.Data) != int(r.Length) {
		err = fmt.Errorf("a read of %d bytes has given %d", r.Length, len(reply.Data))
	}
	return reply, err
}

func (c *Client) takeChunk(r Request, kind uint16, reply *Reply) error {
	var length uint32
	if err := c.take(&length); err != nil {
		return err
	}
	b := make([]byte, length)
	switch _, err := io.ReadFull(c, b); {
	case err != nil:
		return err
	case kind == 0 && length == 0:
	case kind == 1 && length > 8 && int64(binary.BigEndian.Uint64(b)) == r.Offset+int64(len(reply.Data)):
		reply.Data = append(reply.Data, b[8:]...)
	case kind == 5 && length >= 12 && length%8 == 4 && int(binary.BigEndian.Uint32(b)) == len(reply.Extents):
		extents := make([]Extent, length/8)
		reply.Extents = append(reply.Extents, extents)
		_, err = binary.Decode(b[4:], binary.BigEndian, extents)
		return err
	case kind == 1<<15+1 && length >= 6 && uint32(binary.BigEndian.Uint16(b[4:])) == length-6:
		reply.Errno, reply.Message = syscall.Errno(binary.BigEndian.Uint32(b)), string(b[6:])
	default:
		return fmt.Errorf("a chunk of type %d has %d bytes: %.32x", kind, length, b)
	}
	return nil
}

// Do sends a request and waits for its reply, whose error it returns as a syscall.Errno.
func (c *Client) Do(r Request) (Reply, error) {
	if err := c.Send(r); err != nil {
		return Reply{}, err
	}
	reply, err := c.Receive(r)
	if err == nil && reply.Cookie != r.Cookie {
		err = fmt.Errorf("request %d is answered as %d", r.Cookie, reply.Cookie)
	} else if err == nil && reply.Errno != 0 {
		err = fmt.Errorf("%w: %s", reply.Errno, reply.Message)
	}
	return reply, err
}

// Get reads.
func (c *Client) Get(offset int64, length int) ([]byte, error) {
	reply, err := c.Do(Request{Command: Read, Offset: offset, Length: uint32(length)})
	return reply.Data, err
}

// Put writes.
func (c *Client) Put(offset int64, data []byte) error {
	_, err := c.Do(Request{Command: Write, Offset: offset, Data: data})
	return err
}

// AwaitHangUp returns nil if the server closes the connection, and sends nothing before.
func (c *Client) AwaitHangUp() error {
	n, err := io.Copy(io.Discard, c.UnixConn)
	if n > 0 {
		return fmt.Errorf("the server has sent %d more bytes", n)
	}
	if errors.Is(err, syscall.ECONNRESET) {
		return nil
	}
	return err
}
