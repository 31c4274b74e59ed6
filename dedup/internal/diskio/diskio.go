// Package diskio is the pool's only way to storage: small interfaces, with one
// implementation on Linux and a crashable one in package fakedisk.
package diskio

import (
	"errors"
	"io"

	"golang.org/x/sys/unix"
)

// Alignment is what a Device needs of buffers, offsets and lengths.
const Alignment = 4096

// ErrLocked means that another process has the directory or device.
var ErrLocked = errors.New("in use by another process")

// FS is a pool's directory.
type FS interface {
	// Open opens a metadata file. A file that it creates is durable and
	// private to the directory's owner.
	Open(name string, create bool) (File, error)
	// OpenDevice opens the data file or block device exclusively.
	// A relative path lies in the directory.
	OpenDevice(path string, create bool) (Device, error)
	// Remove deletes a file, whose path is as for OpenDevice.
	Remove(path string) error
	// Path is the directory's absolute path without links, or "" if it has none.
	Path() string
	// Room is the bytes that its filesystem has free.
	Room() (int64, error)
	// Close gives up the directory's lock.
	Close() error
}

// File is a file whose writes outlive the process at once, and a power cut
// once Sync returns. Until then any of their sectors may be lost.
type File interface {
	io.ReaderAt
	io.WriterAt
	io.Closer
	// ReadUncached is ReadAt, but leaves nothing in the kernel's cache. It is
	// quickest with Alignment.
	ReadUncached(p []byte, off int64) (int, error)
	Sync() error
	// StartSync begins the writes that Sync will wait for. It promises nothing.
	StartSync()
	// WriteOut does those writes, and leaves Sync only the disk's own cache to flush.
	WriteOut() error
	Size() (int64, error)
	// Allocate sets space aside for a range, extending the file if need be,
	// and keeps its content.
	Allocate(off, n int64) error
	// Unshare gives a range space of its own, if a copy of the file shares it, so
	// that overwriting it needs none. It promises nothing.
	Unshare(off, n int64)
	// SetAside takes space for a range past the file's end, and keeps its size. It
	// fails with errors.ErrUnsupported where an overwrite never needs space.
	SetAside(off, n int64) error
	// Release gives a range's space back; its content becomes undefined.
	Release(off, n int64) error
	// Forget drops clean cached pages, so that reads show what the disk holds.
	Forget()
	// ForgetRange is Forget for a part of the file.
	ForgetRange(off, n int64)
}

// Device holds the data blocks.
type Device interface {
	File
	// Space tells what a file has of its filesystem, and can still get.
	Space() (Space, error)
	// Blank reports whether the device seems to hold nothing.
	Blank() (bool, error)
	// NewRing returns a ring for one goroutine at a time.
	NewRing() (Ring, error)
	// Mode tells how data moves.
	Mode() Mode
	// Linked reports whether the path that it was opened by still leads to it.
	Linked() bool
	// Exchange makes this device, with its rings, stand for the storage of another
	// from the same FS, and that one for this one's. No write may be under way.
	// A read that is comes from either.
	Exchange(other Device) error
}

// Space is in bytes. A block device has taken all of its size.
type Space struct{ Taken, Room int64 }

// Unlimited is the Room of a filesystem that reports no size.
const Unlimited = 1 << 60

// Mode describes a Device's I/O path.
type Mode struct {
	Engine string
	Direct bool
	Block  bool // a block device, which cannot grow
}

// Limits of a Ring.
const (
	RingDepth  = 256 // operations under way
	MaxBuffers = 256 // buffers in one operation
)

// Op is one vectored read or write. It must stay untouched from Start until
// Reap returns it.
type Op struct {
	Write   bool
	Offset  int64
	Buffers [][]byte // outside the Go heap
	Tag     int      // for the caller
	Err     error    // set on completion; a short transfer is an error
}

// Ring runs operations asynchronously, in batches.
type Ring interface {
	// Start queues op. The caller keeps within RingDepth.
	Start(op *Op)
	// Submit sends the queued operations to the disk.
	Submit()
	// Reap appends finished operations to done. It never blocks.
	Reap(done []*Op) []*Op
	// FD is readable when Reap has something to return.
	FD() int
	// Close requires that nothing is under way.
	Close() error
}

// Transfer runs op synchronously on f, except for its first skip bytes.
func Transfer(f File, op *Op, skip int) error {
	off := op.Offset
	for _, b := range op.Buffers {
		n := min(skip, len(b))
		skip, off, b = skip-n, off+int64(n), b[n:]
		if len(b) == 0 {
			continue
		}
		var err error
		if op.Write {
			_, err = f.WriteAt(b, off)
		} else {
			_, err = f.ReadAt(b, off)
		}
		if err != nil {
			return err
		}
		off += int64(len(b))
	}
	return nil
}

// finish settles op after a system call that moved n bytes without an error.
// Transferring the rest either completes the operation or names the cause.
func finish(f File, op *Op, n int) error {
	return Transfer(f, op, n&^(Alignment-1))
}

// RunAll gives a device as many operations at once as a ring takes, so that a disk can put
// them in order, and waits for all. Each has its own error.
func RunAll(d Device, ops []Op) error {
	ring, err := d.NewRing()
	if err != nil {
		for i := range ops {
			ops[i].Err = Transfer(d, &ops[i], 0)
		}
		return nil
	}
	var done []*Op
	for started, ended := 0, 0; ended < len(ops); ended += len(done) {
		for ; started < min(len(ops), ended+RingDepth); started++ {
			ring.Start(&ops[started])
		}
		ring.Submit()
		if done = ring.Reap(done[:0]); len(done) == 0 {
			_, _ = unix.Poll([]unix.PollFd{{Fd: int32(ring.FD()), Events: unix.POLLIN}}, reapAgain) // whatever ends the wait, reaping is right
		}
	}
	return ring.Close()
}

// reapAgain is in milliseconds, for a ring that has no descriptor.
const reapAgain = 10
