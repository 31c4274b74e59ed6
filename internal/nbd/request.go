package nbd

// A Request is one that lies within the export, or a part of a large one. It is the
// Backend's from Submit until one of Succeed, Describe and Fail, which only that
// connection's thread may call. Each is the last use.
type Request struct {
	Command        Command
	Offset, Length int64
	// FUA asks that the change be durable before it completes, with those that have completed.
	FUA bool
	// Data is what to write, or room for what is read.
	Data []byte
	// MaxExtents is how many BlockStatus may give for each context.
	MaxExtents int
	// Slot is below MaxRequests, and no other outstanding request's.
	Slot int

	stream      *stream
	cookie      uint64
	first, last bool // part
	room        span // of the buffer

	reply  [2][]byte // what is left to send
	header [chunkHeaderBytes + 8]byte
}

// A failure is none if its errno is zero.
type failure struct {
	errno   Errno
	message string
}

// check says why a request cannot be carried out on these terms.
func (t *terms) check(h header) failure {
	allowed := flagFUA
	switch h.command {
	case Read, Write, Flush, Trim:
	case WriteZeroes:
		allowed |= flagNoHole | flagFastZero
	case BlockStatus:
		allowed |= flagOne
	default:
		return failure{EINVAL, "the command is not supported"}
	}
	beyond := h.offset > uint64(t.Size) || uint64(h.length) > uint64(t.Size)-h.offset
	switch {
	case h.flags&^allowed != 0:
		return failure{EINVAL, "a flag is not supported for this command"}
	case h.command == Flush:
	case h.command.Changes() && t.ReadOnly:
		return failure{EPERM, "the export is read-only"}
	case beyond && (h.command == Write || h.command == WriteZeroes):
		return failure{ENOSPC, "the request goes beyond the export's end"}
	case beyond:
		return failure{EINVAL, "the request goes beyond the export's end"}
	case h.command == Read && h.length > MaxPayload:
		return failure{EINVAL, "the request is larger than the maximum block size"}
	case h.command == BlockStatus && (h.length == 0 || len(t.contexts) == 0):
		return failure{EINVAL, "block status needs a length, and a context that was selected"}
	}
	return failure{}
}

// statusBytes is the room for one context's chunk.
func statusBytes(extents int) int { return chunkHeaderBytes + 4 + 8*extents }

// Succeed ends any request but BlockStatus.
func (r *Request) Succeed() {
	head, structured := r.header[:0], r.stream.structured
	switch {
	case r.Command != Read:
		if r.last {
			r.reply[0] = appendSimpleReply(head, r.cookie, 0)
		}
	case structured && r.Length == 0:
		r.reply[0] = appendChunkHeader(head, r.cookie, chunkNone, 0, true)
	case structured:
		r.reply = [2][]byte{wire.AppendUint64(appendChunkHeader(head, r.cookie, chunkData, 8+len(r.Data), r.last), uint64(r.Offset)), r.Data}
	case r.first:
		r.reply = [2][]byte{appendSimpleReply(head, r.cookie, 0), r.Data}
	default:
		r.reply[0] = r.Data
	}
	r.stream.answer(r)
}

// Describe ends a BlockStatus. Each context has from one to MaxExtents extents, which
// follow each other from Offset on, and need not reach the request's end.
func (r *Request) Describe(contexts [][]Extent) {
	b := r.stream.buffer.bytes(r.room)[:0]
	for id, extents := range contexts {
		b = appendChunkHeader(b, r.cookie, chunkStatus, 4+8*len(extents), id == len(contexts)-1)
		b = wire.AppendUint32(b, uint32(id))
		for _, e := range extents {
			b = wire.AppendUint32(wire.AppendUint32(b, e.Length), uint32(e.Status))
		}
	}
	r.reply[0] = b
	r.stream.answer(r)
}

// Fail ends any request. The client may see the message.
func (r *Request) Fail(errno Errno, message string) {
	s := r.stream
	switch {
	case r.Command == Write && !r.last: // the answer must follow the rest of the data
		s.next.failure = failure{errno, message}
	case s.structured:
		message = asString(message)
		head := appendChunkHeader(r.header[:0], r.cookie, chunkError, 6+len(message), true)
		r.reply = [2][]byte{wire.AppendUint16(wire.AppendUint32(head, uint32(errno)), uint16(len(message))), []byte(message)}
	case r.Command == Read && !r.first:
		s.end(errReadCutShort)
	default:
		r.reply[0] = appendSimpleReply(r.header[:0], r.cookie, errno)
	}
	if r.Command == Read && !r.last {
		s.next = pending{}
	}
	s.answer(r)
}
