package ioqueue

import (
	"context"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/quota"
)

// Op is what a Request does.
type Op uint8

// The operations of a Queue.
const (
	OpRead Op = iota
	OpWrite
	OpFlush
	// OpDiscard makes holes of the whole blocks in its range. It needs no space.
	OpDiscard
	// OpWriteZeroes makes its whole range read as zeros.
	OpWriteZeroes
)

// Payload is the caller's side of a Request. The queue calls it from Submit
// and Poll only, unless Request.Concurrent is set. Offsets are relative to the start of the request.
type Payload interface {
	// CopyIn fills p with data to write. The queue hashes and stores its own
	// copy, so the source may change at any time.
	CopyIn(p []byte, off int64) error
	// CopyOut takes data that was read and verified.
	CopyOut(p []byte, off int64) error
	// Holds says that the whole block at off had this fingerprint when it was
	// copied. For a block of zeros the fingerprint is zero.
	Holds(off int64, fp core.Fingerprint)
	// Done ends the request. The Request may be reused from here on.
	Done(err error)
}

// Cache supplies blocks from somewhere faster than the disk.
type Cache interface {
	// Expect names the blocks that the next calls to Borrow or to a Payload's Holds will
	// name, so that the cache can prepare for them together. It may do nothing.
	Expect(fps []core.Fingerprint)
	// Borrow fills block and reports true only after checking, in block
	// itself, that the content has this fingerprint.
	Borrow(fp core.Fingerprint, block []byte) bool
}

// A BatchCache is a Cache that is quicker for several blocks at once.
type BatchCache interface {
	Cache
	// BorrowAll is Borrow for each loan. It may copy several blocks before it calls
	// check, which gives each loan that is Copied the fingerprint Found in its Block.
	BorrowAll(loans []Loan, check func([]Loan))
}

// A Loan is one block that a BatchCache is asked for.
type Loan struct {
	Block         []byte
	Wanted, Found core.Fingerprint
	Copied        bool
}

// Verified reports whether the loan's Block holds what was wanted.
func (l *Loan) Verified() bool { return l.Copied && l.Found == l.Wanted }

// Request is one operation on a range of bytes. Requests that overlap while
// under way may take effect in any order, but never spoil other bytes.
type Request struct {
	Op             Op
	Offset, Length int64
	// Durable makes a change survive a power cut before it completes.
	Durable bool
	Payload Payload
	// Concurrent lets other goroutines call the Payload's CopyIn and CopyOut, also
	// for several ranges at once. Large requests can then use idle cores.
	Concurrent bool
	// Patient says that the caller will submit it again after ErrNoSpace, which is then no
	// failure to log. Again says that it is doing so, with the very same Request.
	Patient, Again bool

	pastEnd bool // may reach beyond the volume's size
	once    bool // its blocks will not be read again soon
	demand  quota.Demand
	run     int64 // bytes of the stream of reads that it continues
	started int64 // bytes handed to slots
	parts   int   // slots and jobs under way, and one until all have started
	flushed bool  // the flush for Durable has begun
	err     error

	remoteWait context.Context //nolint:containedctx // ends its waits for a remote
	parked     *Parked         // of which it is the request
}

// end is how far the request needs the volume to reach.
func (r *Request) end() int64 {
	if r.pastEnd {
		return 0
	}
	return r.Offset + r.Length
}

// wholeBlocks returns the blocks that lie entirely within the request.
func (r *Request) wholeBlocks() core.Span {
	return core.Span{Lo: core.BlockAfter(r.Offset), Hi: core.BlockOf(r.Offset + r.Length)}
}
