// Package virtio is the device side of virtio 1.x: guest memory, split
// virtqueues and descriptor chains.
//
// Everything in guest memory is untrusted and may change or vanish at any
// moment. Each value is read once and checked, every walk is bounded, and a
// fault on truncated memory becomes an error.
//
// The package supports little-endian Linux hosts.
package virtio

// Features is a set of virtio feature bits.
type Features uint64

// The features that [Queue] implements for every device.
const (
	FeatureIndirect Features = 1 << 28
	FeatureEventIdx Features = 1 << 29
	FeatureVersion1 Features = 1 << 32
)

// A Device serves one driver's queues. A transport drives it from a single
// goroutine, in passes: it calls Poll, then publishes what the device pushed.
// Once passes stop finding work it calls Park, and sleeps until the driver
// kicks a queue or one of WaitFDs is readable.
//
// Before it stops a queue or changes memory, the transport pauses the queue
// and polls until every popped chain is pushed. A device must therefore give
// back the chains that it cannot finish without the help of the guest or of a peer.
type Device interface {
	// Features returns the device-specific features on offer.
	Features() Features
	// NumQueues returns how many queues the driver may use, at most 256.
	NumQueues() int
	// Config returns the current configuration space.
	Config() []byte
	// WriteConfig applies the driver's write of p at offset off.
	WriteConfig(p []byte, off int) error

	// SetFeatures reports what the driver accepted. No queue is running.
	SetFeatures(Features)
	// SetMemory reports a new memory table, valid until the next call.
	// No queue is running.
	SetMemory(*Memory)
	// SetQueue starts a queue, or stops it if q is nil. Queues also stop and
	// start when the VM pauses or its memory changes, so a stop is no reset.
	SetQueue(index int, q *Queue)

	// Poll does a bounded amount of work without blocking, and reports
	// whether there was any. A guest's mistake that cannot be answered in
	// the chain goes to [Queue.Fail], which ends the connection.
	Poll() bool
	// Park prepares for sleep. If it returns false, Poll has more to do.
	Park() bool
	// WaitFDs returns descriptors, fixed for the life of the device, that are
	// readable (level-triggered) when Poll has work after Park.
	WaitFDs() []int

	// Close ends the device's life, after all queues have stopped.
	Close()
}

// A Forker is a Device whose queues several goroutines can share out.
type Forker interface {
	// Fork returns a device for some of the queues, with this one's features and
	// memory. The transport closes it before either changes. If Fork fails, this
	// device goes on with all queues.
	Fork() (Device, error)
}
