// Package ioqueue is the state machine of a request: it takes each block of a read or a
// write from the caller's buffer to the metadata and the stored bytes, and back.
package ioqueue

import (
	"errors"
	"sync/atomic"

	"vhost-dedup/dedup/internal/background"
	"vhost-dedup/dedup/internal/blockstore"
	"vhost-dedup/dedup/internal/budget"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/ledger"
	"vhost-dedup/dedup/internal/quota"
	"vhost-dedup/dedup/internal/space"
)

// An Observer hears, within a transaction, where volumes are being used.
type Observer interface {
	NoteWrite(tx *ledger.Tx, v core.VolumeID, l core.LBN)
	NoteLongRead(tx *ledger.Tx, v core.VolumeID, l core.LBN)
}

// Limits bound the memory and the goroutines of all queues.
type Limits struct {
	Chunks     int // of buffers, each of which costs ChunkMemory
	TaskBlocks int // that a worker copies and hashes at a time; zero for no workers
	Workers    int
	SpareCore  func() bool
}

// Engine is what a pool's queues share. It is safe for concurrent use once it is started.
type Engine struct {
	Ledger    *ledger.Ledger
	Store     *blockstore.Store
	Quota     *quota.Quota
	Budget    *budget.Budget
	Scheduler *background.Scheduler
	Log       core.Log
	Observer  Observer
	Fetcher   Fetcher

	Limits           Limits
	VerifyDuplicates bool

	buffers     *bufferArena
	sharedReads sharedReads
	// scattered places the random writes of all queues together, so that they share a seek. It requires the ledger's lock.
	scattered space.Cursor
	idle      chan *Queue  // kept for Run
	working   atomic.Int32 // goroutines of all queues' workers
}

// Start takes memory, which Free gives back.
func (e *Engine) Start() (err error) {
	e.idle = make(chan *Queue, 4)
	e.buffers, err = newBufferArena(e.Limits.Chunks)
	return err
}

// Free follows the last use.
func (e *Engine) Free() (err error) {
	for len(e.idle) > 0 {
		err = errors.Join(err, (<-e.idle).free())
	}
	if e.buffers != nil {
		e.buffers.free()
	}
	return err
}
