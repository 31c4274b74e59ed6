package nbd

import (
	"encoding/binary"
	"strings"
)

// The numbers are those of doc/proto.md in the NBD project, and big-endian on the wire.
var wire = binary.BigEndian

const (
	greetingMagic    = 0x4e42444d41474943 // "NBDMAGIC"
	optionMagic      = 0x49484156454f5054 // "IHAVEOPT"
	optionReplyMagic = 0x3e889045565a9
	requestMagic     = 0x25609513
	simpleMagic      = 0x67446698
	chunkMagic       = 0x668e33ef
)

// The flags of the handshake.
const (
	fixedNewstyle = 1 << 0
	noZeroes      = 1 << 1
)

type option uint32

const (
	optExportName      option = 1
	optAbort           option = 2
	optList            option = 3
	optInfo            option = 6
	optGo              option = 7
	optStructuredReply option = 8
	optListContexts    option = 9
	optSetContexts     option = 10
)

type optionReply uint32

const (
	repAck         optionReply = 1
	repServer      optionReply = 2
	repInfo        optionReply = 3
	repContext     optionReply = 4
	repUnsupported optionReply = 1<<31 + 1
	repPolicy      optionReply = 1<<31 + 2
	repInvalid     optionReply = 1<<31 + 3
	repUnknown     optionReply = 1<<31 + 6
	repTooBig      optionReply = 1<<31 + 9
)

// The kinds of repInfo.
const (
	infoExport    = 0
	infoName      = 1
	infoBlockSize = 3
)

// The flags of an export.
const (
	hasFlags        = 1 << 0
	isReadOnly      = 1 << 1
	sendFlush       = 1 << 2
	sendFUA         = 1 << 3
	sendTrim        = 1 << 5
	sendWriteZeroes = 1 << 6
	canMultiConn    = 1 << 8
	sendFastZero    = 1 << 11
)

func (i Info) flags() uint16 {
	flags := uint16(hasFlags | sendFlush | sendFUA)
	if i.ReadOnly {
		flags |= isReadOnly
	} else {
		flags |= sendTrim | sendWriteZeroes | sendFastZero
	}
	if i.MultiConn {
		flags |= canMultiConn
	}
	return flags
}

// A Command is what a Request does.
type Command uint16

// The commands that a Backend gets. It must be able to write zeroes quickly.
const (
	Read        Command = 0
	Write       Command = 1
	Flush       Command = 3
	Trim        Command = 4
	WriteZeroes Command = 6
	BlockStatus Command = 7

	disconnect Command = 2
)

// Changes reports whether the command alters the disk.
func (c Command) Changes() bool { return c == Write || c == Trim || c == WriteZeroes }

type commandFlags uint16

const (
	flagFUA      commandFlags = 1 << 0
	flagNoHole   commandFlags = 1 << 1
	flagOne      commandFlags = 1 << 3
	flagFastZero commandFlags = 1 << 4
)

// The kinds of chunk in a structured reply, and its one flag.
const (
	chunkNone   = 0
	chunkData   = 1
	chunkStatus = 5
	chunkError  = 1<<15 + 1

	chunkIsLast = 1 << 0
)

// An Errno is what a client is told of a failure.
type Errno uint32

// Those that this server uses.
const (
	EPERM  Errno = 1
	EIO    Errno = 5
	EINVAL Errno = 22
	ENOSPC Errno = 28
)

const (
	requestBytes     = 28
	chunkHeaderBytes = 20
)

// A header is a request as the client has sent it.
type header struct {
	flags   commandFlags
	command Command
	cookie  uint64
	offset  uint64
	length  uint32
}

func parseHeader(b []byte) (h header, ok bool) {
	h = header{commandFlags(wire.Uint16(b[4:])), Command(wire.Uint16(b[6:])), wire.Uint64(b[8:]), wire.Uint64(b[16:]), wire.Uint32(b[24:])}
	return h, wire.Uint32(b) == requestMagic
}

func appendSimpleReply(b []byte, cookie uint64, errno Errno) []byte {
	return wire.AppendUint64(wire.AppendUint32(wire.AppendUint32(b, simpleMagic), uint32(errno)), cookie)
}

func appendChunkHeader(b []byte, cookie uint64, kind uint16, length int, last bool) []byte {
	var flags uint16
	if last {
		flags = chunkIsLast
	}
	b = wire.AppendUint16(wire.AppendUint16(wire.AppendUint32(b, chunkMagic), flags), kind)
	return wire.AppendUint32(wire.AppendUint64(b, cookie), uint32(length))
}

func appendString(b []byte, s string) []byte {
	return append(wire.AppendUint32(b, uint32(len(s))), s...)
}

// asString makes any text one that the protocol allows.
func asString(text string) string {
	return strings.ToValidUTF8(strings.ReplaceAll(text[:min(len(text), maxString)], "\x00", ""), "")
}

// fields takes an option's data apart. Beyond their end it yields zeros, and is short.
type fields struct {
	rest  []byte
	short bool
}

func (f *fields) take(n uint32) []byte {
	if f.short = f.short || uint64(n) > uint64(len(f.rest)); f.short {
		return nil
	}
	taken := f.rest[:n]
	f.rest = f.rest[n:]
	return taken
}

func (f *fields) number(bytes uint32) (n uint32) {
	for _, b := range f.take(bytes) {
		n = n<<8 | uint32(b)
	}
	return n
}

func (f *fields) text() string { return string(f.take(f.number(4))) }

// whole reports whether exactly all the data was taken.
func (f *fields) whole() bool { return !f.short && len(f.rest) == 0 }
