package nbd

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"vhost-dedup/internal/base/offheap"
)

const (
	// inputBytes are read at a time. The rest of a larger write goes straight to its place.
	inputBytes = 128 << 10
	// shrinkAfter is how long a connection is idle before it gives its buffer back.
	shrinkAfter = time.Second
)

// Why a stream ends, beside a client's mistakes.
var (
	errHungUp       = errors.New("the client has hung up")
	errStopped      = errors.New("the connection was told to stop")
	errReadCutShort = errors.New("a large read has failed after its simple reply began, which only hanging up can tell")
)

// A stream is a connection after its handshake. One loop reads requests, has the backend
// carry them out, and sends the replies, and never blocks on any one of those.
//
// A request keeps its slot and its part of the buffer until its reply is sent. So a
// client that reads no replies soon has no requests read either.
type stream struct {
	terms
	conn    *Conn
	backend Backend
	buffer  buffer
	idle    []*Request
	made    int // slots

	input    []byte
	unread   []byte   // of the input
	next     pending  // whose header has been read
	arriving *Request // a write whose data is being read
	missing  int      // bytes of that
	// inParts keeps other requests away from one that is larger than the buffer, since
	// nothing may come between the parts of a simple reply.
	inParts  bool
	finished bool // the client will send no more

	replies []*Request // oldest first
	vectors [][]byte
	ended   error
}

// A pending request has parts that are yet to begin.
type pending struct {
	header
	valid   bool
	begun   int64 // bytes
	failure failure
}

// transmit serves a connection, closes the backend, and says why it has ended.
func transmit(c *Conn, t terms, backend Backend) error {
	s := &stream{terms: t, conn: c, backend: backend, input: make([]byte, inputBytes)}
	s.buffer.memory, s.ended = offheap.Make[byte](BufferBytes)
	defer offheap.Free(s.buffer.memory)
	fds := []unix.PollFd{{Fd: int32(c.socket)}, {Fd: int32(c.wake), Events: unix.POLLIN}}
	for _, fd := range backend.WaitFDs() {
		fds = append(fds, unix.PollFd{Fd: int32(fd), Events: unix.POLLIN})
	}
	for s.ended == nil {
		starved := s.receive()
		busy := backend.Poll()
		busy = s.send() || busy
		switch {
		case c.stopped.Load():
			s.end(errStopped)
		case s.finished && s.outstanding() == 0:
			s.end(errHungUp)
		case !busy && s.ended == nil:
			s.sleep(fds, starved)
		}
	}
	backend.Close(errors.Is(s.ended, errHungUp))
	if errors.Is(s.ended, errStopped) {
		s.send()
	}
	return s.ended
}

func (s *stream) end(why error) {
	if s.ended == nil {
		s.ended = why
	}
}

func (s *stream) endBy(call string, err error) {
	if errors.Is(err, unix.EPIPE) || errors.Is(err, unix.ECONNRESET) {
		s.end(errHungUp)
	} else if !errors.Is(err, unix.EAGAIN) && !errors.Is(err, unix.EINTR) {
		s.end(os.NewSyscallError(call, err))
	}
}

func (s *stream) outstanding() int { return s.made - len(s.idle) }

func (s *stream) sleep(fds []unix.PollFd, forInput bool) {
	socket, wake, timeout := &fds[0], &fds[1], -1
	if socket.Events = 0; forInput {
		socket.Events |= unix.POLLIN
	}
	if len(s.replies) > 0 {
		socket.Events |= unix.POLLOUT
	}
	if s.buffer.touched && s.outstanding() == 0 {
		timeout = int(shrinkAfter.Milliseconds())
	}
	switch ready, err := unix.Poll(fds, timeout); {
	case err != nil:
		s.endBy("poll", err)
	case ready == 0:
		s.buffer.shrink()
	case socket.Revents&unix.POLLHUP != 0: // nobody is left to hear of what is still in the socket
		s.end(errHungUp)
	case wake.Revents != 0:
		var count [8]byte
		_, _ = unix.Read(s.conn.wake, count[:]) // it only resets the count
	}
}

// receive submits the requests that have come and have room. It reports whether it
// lacks input, and not room.
func (s *stream) receive() (starved bool) {
	for more := true; s.ended == nil && !s.finished; {
		switch {
		case s.arriving != nil && (s.missing == 0 || len(s.unread) > 0):
			s.takeData()
		case s.arriving == nil && s.inParts && s.outstanding() > 0:
			return false
		case s.arriving == nil && s.next.valid:
			if !s.begin() {
				return false
			}
		case s.arriving == nil && len(s.unread) >= requestBytes:
			s.takeHeader()
		case !more:
			return true
		default:
			more = s.read()
		}
	}
	return false
}

// read reports whether the socket may have more.
func (s *stream) read() (more bool) {
	kept := copy(s.input, s.unread)
	into, direct := s.input[kept:], s.arriving != nil && s.arriving.Data != nil && s.missing >= inputBytes/4
	if direct {
		into = s.arriving.Data[len(s.arriving.Data)-s.missing:]
	} else if s.arriving == nil && s.next.command == Write && s.next.length >= inputBytes {
		into = s.input[kept:requestBytes] // another large write is likely, whose data would be copied twice
	}
	n, err := unix.Read(s.conn.socket, into)
	switch s.unread = s.input[:kept]; {
	case err != nil:
		s.endBy("read", err)
	case n == 0 && s.arriving != nil:
		s.end(errHungUp)
	case n == 0:
		s.finished = true
	case direct:
		s.missing -= n
	default:
		s.unread = s.input[:kept+n]
	}
	return n == len(into)
}

func (s *stream) takeHeader() {
	h, ok := parseHeader(s.unread)
	switch {
	case !ok:
		s.end(fmt.Errorf("a request begins with %#x", s.unread[:4]))
	case h.command == disconnect:
		s.finished = true
	case h.command == Write && h.length > MaxPayload:
		s.end(fmt.Errorf("a write has %d bytes, and the limit is %d", h.length, MaxPayload))
	default:
		s.next = pending{header: h, valid: true, failure: s.check(h)}
		s.inParts = s.next.failure.errno == 0 && (h.command == Read || h.command == Write) && h.length > BufferBytes
	}
	s.unread = s.unread[requestBytes:]
}

// begin starts the next part of the pending request, unless there is no room for it.
func (s *stream) begin() bool {
	p := &s.next
	offset, length, extents, bytes := int64(p.offset)+p.begun, int64(p.length)-p.begun, MaxExtents, 0
	switch {
	case p.failure.errno != 0:
	case p.command == Flush:
		offset, length = 0, 0
	case p.command == BlockStatus:
		if p.flags&flagOne != 0 {
			extents = 1
		}
		bytes = len(s.contexts) * statusBytes(extents)
	case p.command == Read || p.command == Write:
		if length > BufferBytes {
			length = BufferBytes - offset%blockSize
		}
		bytes = int(length)
	}
	if s.outstanding() == MaxRequests {
		return false
	}
	room, ok := s.buffer.take(bytes)
	if !ok {
		return false
	}
	r := s.takeSlot()
	*r = Request{
		Command: p.command, Offset: offset, Length: length, MaxExtents: extents, Slot: r.Slot,
		stream: s, cookie: p.cookie, room: room, first: p.begun == 0, last: p.command == Flush || p.begun+length == int64(p.length),
	}
	r.FUA, p.begun, p.valid = r.last && p.flags&flagFUA != 0, p.begun+length, !r.last
	if p.command != BlockStatus && bytes > 0 {
		r.Data = s.buffer.bytes(room)[:bytes]
	}
	if p.command == Write {
		s.arriving, s.missing = r, int(length)
	} else {
		s.submit(r)
	}
	return true
}

func (s *stream) takeSlot() *Request {
	if len(s.idle) == 0 {
		s.made++
		return &Request{Slot: s.made - 1}
	}
	r := s.idle[len(s.idle)-1]
	s.idle = s.idle[:len(s.idle)-1]
	return r
}

// takeData passes over the data of a write that is refused.
func (s *stream) takeData() {
	r, n := s.arriving, min(s.missing, len(s.unread))
	if r.Data != nil {
		copy(r.Data[len(r.Data)-s.missing:], s.unread[:n])
	}
	if s.unread, s.missing = s.unread[n:], s.missing-n; s.missing == 0 {
		s.arriving = nil
		s.submit(r)
	}
}

func (s *stream) submit(r *Request) {
	switch f := s.next.failure; {
	case f.errno != 0:
		r.Fail(f.errno, f.message)
	case r.Length == 0 && r.Command != Flush:
		r.Succeed()
	default:
		s.backend.Submit(r)
	}
}

func (s *stream) answer(r *Request) { s.replies = append(s.replies, r) }

// send writes what the socket takes, and reports whether that has freed a request.
func (s *stream) send() (freed bool) {
	s.vectors = s.vectors[:0]
	for _, r := range s.replies {
		for _, part := range r.reply {
			if len(part) > 0 {
				s.vectors = append(s.vectors, part)
			}
		}
	}
	sent := 0
	if len(s.vectors) > 0 {
		var err error
		if sent, err = unix.Writev(s.conn.socket, s.vectors); err != nil {
			s.endBy("writev", err)
			return false
		}
	}
	done := 0
	for _, r := range s.replies {
		for i, part := range r.reply {
			n := min(sent, len(part))
			r.reply[i], sent = part[n:], sent-n
		}
		if len(r.reply[0])+len(r.reply[1]) > 0 {
			break
		}
		s.buffer.giveBack(r.room)
		s.idle = append(s.idle, r)
		done++
	}
	s.replies = slices.Delete(s.replies, 0, done)
	return done > 0
}
