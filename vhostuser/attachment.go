package vhostuser

import (
	"crypto/sha256"
	"os"
	"slices"

	"vhost-dedup/virtio"
)

// Seat is the former name of Attachment.
//
// Deprecated: Use [Attachment].
type Seat = Attachment

// An Attachment is what a server's owner gives a front end that it admits.
type Attachment struct {
	Device virtio.Device
	// Notify, if set, gets the front end's events in order. The front end waits
	// meanwhile, and none of its requests is under way. An error ends the
	// connection and is logged. A refused Starting is repeated if that may help,
	// because another front end has just left.
	Notify func(Event) error
	// Reserve, if set, stands in for that of [Server.SetReserve]. It may return no file.
	Reserve func() (*os.File, error)
	// Keepsake is the former name of Reserve, and counts where that is nil.
	//
	// Deprecated: Use Reserve.
	Keepsake func() (*os.File, error)
	// KeepEventfd, if set, is asked about each ring's first kick descriptor and its
	// first call descriptor. An error ends the connection and is logged.
	KeepEventfd func(fd int) error
}

// An EventKind is a step in a front end's use of its device.
type EventKind int

// A migration is LoggingChanged and Drained at the source, and then Starting at
// the target. If it fails, the source has Starting instead. A VM that was paused
// beforehand, as libvirt's are for saving, never logs: it has Drained alone.
const (
	// Starting comes before the first ring runs: at boot, and after each pause,
	// reset, reconnection or migration. No ring has been touched yet.
	Starting EventKind = iota
	// LoggingChanged comes only between Starting and Drained.
	LoggingChanged
	// Drained comes when the last ring has stopped, before the front end is told so.
	Drained
	// Configuring comes before a write to the configuration space of a stopped device.
	Configuring
	// HungUp is the last event of a front end that ended its connection.
	// Its requests are complete, and its device is closed.
	HungUp
	// Dropped is like HungUp where the server ended it, so the VM may be back.
	Dropped
)

// An Event is one such step.
type Event struct {
	Kind EventKind
	// Logging says that the front end has dirty logging on. A migration does that,
	// and so does a mere measurement of the VM's dirty rate.
	Logging bool
	// At is where the rings are, in Starting and Drained. HungUp and Dropped have
	// it if rings were running and a copy of the VM could go on from there.
	At Point
	// Reconnected says, in Starting, that this very front end has had its device
	// started on an earlier connection.
	Reconnected bool
}

// A Point is a moment in a driver's use of a device. The zero value is none.
type Point struct {
	// Digest covers where the rings lie and what was last answered in them. A VM
	// that was saved or moved starts with the digest at which it was drained.
	Digest [16]byte
	// Used says that a request has been answered. Without that, any two VMs with
	// the same firmware have the same digest.
	Used bool
}

func (s *session) event(kind EventKind) Event { return Event{Kind: kind, Logging: s.isLogging()} }

// point requires the rings to be drained.
func (s *session) point() (p Point) {
	digest := sha256.New()
	for i := range s.rings {
		r := &s.rings[i]
		used, mapped := s.translate(r.used)
		if !r.inUse || !mapped {
			continue
		}
		if index, entries, err := virtio.ReadUsed(s.memory, used, r.size); err == nil {
			digest.Write(slices.Concat(native.AppendUint64([]byte{byte(i)}, uint64(used)), index, entries))
			p.Used = p.Used || slices.ContainsFunc(entries, func(b byte) bool { return b != 0 })
		}
	}
	copy(p.Digest[:], digest.Sum(nil))
	return p
}

// askToStart must succeed before any ring is touched.
func (s *session) askToStart() error {
	if s.started {
		return nil
	}
	e := s.event(Starting)
	e.At, e.Reconnected = s.point(), s.inflight != nil && !s.madeInflight && !s.everStarted
	if err := s.notify(e); err != nil {
		return err
	}
	if e.At.Used && !s.everStarted {
		s.channel.configChanged() // a restored guest knows the size that the disk had when it was saved
	}
	s.started, s.everStarted = true, true
	return nil
}

func (s *session) hasKick() bool {
	return slices.ContainsFunc(s.rings, func(r ring) bool { return r.kick != nil })
}

// noteStop follows the removal of kick descriptors.
func (s *session) noteStop() error {
	if s.hasKick() {
		return nil
	}
	err := s.noteDrained()
	for i := range s.rings {
		s.rings[i].inUse = false
	}
	return err
}

// noteDisabled follows a change to which rings are enabled. Cloud Hypervisor pauses,
// saves and migrates a VM with no more than that. QEMU goes on to stop each ring.
func (s *session) noteDisabled() error {
	if s.callsFirst || slices.ContainsFunc(s.rings, func(r ring) bool { return r.kick != nil && r.enabled }) {
		return nil
	}
	return s.noteDrained()
}

func (s *session) noteDrained() error {
	if !s.started {
		return nil
	}
	e := s.event(Drained)
	e.At, s.started = s.point(), false
	return s.notify(e)
}

// lastPoint returns Event.At for the end of the connection. What was marked in a
// log may never reach a copy of the VM then.
func (s *session) lastPoint() Point {
	if !s.started || s.isLogging() {
		return Point{}
	}
	return s.point()
}
