// Package nbd is the server's side of the Network Block Device protocol, on a Unix
// socket: the fixed newstyle handshake, and requests with simple or structured replies.
// It knows no pool. What it serves are [Exports], and a [Backend] for each connection.
//
// A client is not trusted. Each connection has a thread and a buffer of its own, and
// nothing that one waits for is another's, so a client that stalls holds up only itself.
package nbd

import (
	"iter"
	"strings"
)

// Exports are the disks of a Server. The methods are called concurrently, with names that
// are a client's own words. The text of an error is shown to that client.
type Exports interface {
	Names() iter.Seq[string]
	// Describe fails with fault.NotFound if there is no such export.
	Describe(c *Conn, name string) (Info, error)
	// Bitmaps returns the dirty bitmaps to list for an export. HasBitmap may know more.
	Bitmaps(name string) []string
	HasBitmap(name, bitmap string) bool
	// Open admits a connection, whose block status is to describe the contexts.
	Open(c *Conn, name string, contexts []Context) (Backend, Info, error)
}

// Info describes an export.
type Info struct {
	Size     int64
	ReadOnly bool
	// MultiConn says that a client may open more connections, and that a flush on one
	// covers the writes that all have completed.
	MultiConn bool
}

// A Backend carries out one connection's requests. Only that connection's thread calls it.
type Backend interface {
	// Submit takes a request that is valid for the export. At most MaxRequests are outstanding.
	Submit(*Request)
	// Poll moves requests on without waiting, and reports whether it did anything.
	Poll() bool
	// WaitFDs returns descriptors, one of which is readable when Poll has work again.
	// Conn.Wake stands in for any other event.
	WaitFDs() []int
	// Close is the last call. Once it returns, no request has any more effect. It need not
	// complete them, and must not fail one that it gives up: the client may send that again.
	// HungUp says that the client has ended the connection, and not the server.
	Close(hungUp bool)
}

// A Context names one kind of block status.
type Context string

// Allocation is the context that tells holes from data.
const Allocation Context = "base:allocation"

const bitmapPrefix = "qemu:dirty-bitmap:"

// Bitmap returns the name of a dirty bitmap.
func (c Context) Bitmap() (name string, is bool) { return strings.CutPrefix(string(c), bitmapPrefix) }

// An Extent is some bytes that have one status.
type Extent struct {
	Length uint32
	Status Status
}

// Status is a set of flags, whose meaning depends on the context.
type Status uint32

// The flags.
const (
	Hole  Status = 1 << 0 // in Allocation
	Zero  Status = 1 << 1 // in Allocation
	Dirty Status = 1 << 0 // in a bitmap
)

// The limits of one connection.
const (
	// MaxPayload bounds a read or a write.
	MaxPayload = 32 << 20
	// MaxRequests are under way or unanswered at once. Further ones wait in the socket.
	MaxRequests = 256
	// BufferBytes hold their data. A larger request is carried out in parts.
	BufferBytes = 4 << 20
	// MaxContexts may be selected, and MaxExtents of each are in one reply.
	MaxContexts = 16
	MaxExtents  = 2048

	maxOptionBytes = 64 << 10
	maxOptions     = 1 << 19 // a listing takes a few for each export
	maxString      = 4096    // as in the protocol

	// blockSize is the preferred one. No part of a request ends within a block.
	blockSize = 4096
)
