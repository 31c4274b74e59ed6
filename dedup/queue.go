package dedup

import (
	"vhost-dedup/dedup/internal/ioqueue"
)

type (
	// Queue runs many requests on one volume at once, for an event loop, and allocates
	// nothing for each. One goroutine at a time may use it: Submit adds a request, Poll
	// carries them out, and WaitFDs says what to sleep on when Poll has nothing to do.
	Queue = ioqueue.Queue
	// Request is one Op on the Length bytes from Offset on, with its Payload. Requests that
	// overlap while under way may take effect in any order, but never spoil other bytes.
	Request = ioqueue.Request
	// Payload is the caller's side of a Request: CopyIn gives the bytes to write, CopyOut takes
	// verified ones, Holds hears each whole block's fingerprint, and Done ends the request. Only
	// Submit and Poll call it, unless Request.Concurrent is set.
	Payload = ioqueue.Payload
	// Cache supplies blocks from somewhere faster than the disk. Its Borrow may report true
	// only after checking, in the block that it has filled, that the fingerprint is right.
	Cache = ioqueue.Cache
	// BatchCache is a Cache whose BorrowAll takes several blocks at once, and has the queue
	// hash them together.
	BatchCache = ioqueue.BatchCache
	// Loan is one Block of such a call. It is Verified if it was Copied, and the fingerprint
	// Found there is the one Wanted.
	Loan = ioqueue.Loan
	// Op is what a Request does.
	Op = ioqueue.Op
)

// The operations of a Queue.
const (
	OpRead  = ioqueue.OpRead
	OpWrite = ioqueue.OpWrite
	OpFlush = ioqueue.OpFlush
	// OpDiscard makes holes of the whole blocks in its range. It needs no space.
	OpDiscard = ioqueue.OpDiscard
	// OpWriteZeroes makes its whole range read as zeros.
	OpWriteZeroes = ioqueue.OpWriteZeroes
)

// NewQueue returns a queue that tries cache before the disk. With a nil cache
// every block is read from the disk for each request that wants it.
func (v *Volume) NewQueue(cache Cache) (*Queue, error) { return v.pool.engine.NewQueue(v.inner, cache) }
