package vhostuser

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	"vhost-dedup/virtio"
)

// A ring is a virtqueue as the front end describes it. It runs while it has a
// kick descriptor, is enabled and lies in the memory table. Any change to it, or
// to the memory under it, drains and stops it first; startRings then starts
// whatever should run.
type ring struct {
	index                        int
	size                         uint16
	base                         uint16 // where fetching resumes
	descriptors, available, used uint64 // front-end addresses
	enabled                      bool
	kick, call                   *descriptor
	// usedInLog, if hasLogAddress, stands for the used ring's address in a dirty log.
	usedInLog     virtio.GPA
	hasLogAddress bool
	// inUse says that it has had a kick descriptor since no ring had one.
	inUse bool

	queue *virtio.Queue // nil unless running
	// blindKicks counts kicks that came before the ring's first request.
	blindKicks uint64
	// busy says that it had requests in the last period that its loop measured.
	busy         bool
	measuredFrom int64
}

func (r *ring) wantsToStart() bool { return r.queue == nil && r.kick != nil && r.enabled }

func (s *session) ringAt(index uint32) (*ring, error) {
	if index >= uint32(len(s.rings)) {
		return nil, fmt.Errorf("ring %d is beyond the device's %d", index, len(s.rings))
	}
	return &s.rings[index], nil
}

// stoppedRing returns the ring that m names in its first word, stopped.
func (s *session) stoppedRing(m *message) (*ring, error) {
	r, err := s.ringAt(m.u32(0))
	if err == nil {
		s.loop.stopRings(r)
	}
	return r, err
}

func (s *session) stopRings() { s.loop.stopRings(s.loop.running...) }

func (s *session) startRings() error {
	for i := range s.rings {
		r := &s.rings[i]
		if !r.wantsToStart() {
			continue
		}
		queue, err := s.openQueue(r)
		switch {
		case errors.Is(err, virtio.ErrUnmapped): // it starts once its memory has come
			s.suspectUnshared()
		case errors.Is(err, errNoLog):
		case err != nil:
			return err
		default:
			s.loop.startRing(r, queue)
		}
	}
	s.channel.setStarted(len(s.loop.running)+len(s.helpers) > 0)
	return nil
}

func (s *session) openQueue(r *ring) (*virtio.Queue, error) {
	descriptors, ok1 := s.translate(r.descriptors)
	available, ok2 := s.translate(r.available)
	used, ok3 := s.translate(r.used)
	if !ok1 || !ok2 || !ok3 {
		return nil, virtio.ErrUnmapped
	}
	log, err := s.logForQueue()
	if err == nil {
		err = s.askToStart()
	}
	if err != nil {
		return nil, err
	}
	usedInLog := used
	if r.hasLogAddress {
		usedInLog = r.usedInLog
	}
	queue, err := virtio.NewQueue(s.memory, virtio.QueueConfig{
		Size: r.size, Descriptors: descriptors, Available: available, Used: used,
		Features: s.features, Next: r.base, Inflight: s.inflight, Index: r.index, AwaitMemory: s.settling,
		Log: log, UsedInLog: usedInLog,
	})
	if err != nil {
		return nil, fmt.Errorf("start ring %d: %w", r.index, err)
	}
	return queue, nil
}

func (s *session) setRingSize(m *message) error {
	r, err := s.stoppedRing(m)
	if err != nil {
		return err
	}
	size := m.u32(4)
	if size > virtio.MaxQueueSize {
		return fmt.Errorf("ring size %d exceeds %d; lower the device's queue size", size, virtio.MaxQueueSize)
	}
	r.size = uint16(size)
	return nil
}

func (s *session) setRingAddresses(m *message) error {
	r, err := s.stoppedRing(m)
	if err == nil {
		r.descriptors, r.used, r.available = m.u64(8), m.u64(16), m.u64(24)
		const logFlag = 1
		r.hasLogAddress, r.usedInLog = m.u32(4)&logFlag != 0, virtio.GPA(m.u64(32))
	}
	return err
}

func (s *session) setRingBase(m *message) error {
	r, err := s.stoppedRing(m)
	if err == nil {
		r.base = uint16(m.u32(4))
	}
	return err
}

func (s *session) getRingBase(m *message) (*message, error) {
	r, err := s.stoppedRing(m)
	if err != nil {
		return nil, err
	}
	s.loop.setKick(r, nil)
	if err := s.noteStop(); err != nil {
		return nil, err
	}
	return m.reply(native.AppendUint32(m.payload[:4], uint32(r.base))), nil
}

func (s *session) setRingEnabled(m *message) error {
	r, err := s.stoppedRing(m)
	if err != nil {
		return err
	}
	r.enabled = m.u32(4) != 0
	s.awaitsEnable = m.flags&flagNeedReply != 0
	return s.noteDisabled()
}

// ringEvent decodes a kick or call message. The descriptor is nil if the
// message says that it has none.
func (s *session) ringEvent(m *message) (*ring, *descriptor, error) {
	const indexMask, noDescriptor = 0xff, 0x100
	r, err := s.ringAt(uint32(m.u64(0) & indexMask))
	if err != nil || m.u64(0)&noDescriptor != 0 {
		return r, nil, err
	}
	files, err := m.takeFiles(1)
	if err != nil {
		return nil, nil, err
	}
	if err := prepareEvent(files[0].fd); err != nil {
		files[0].close()
		return nil, nil, err
	}
	return r, files[0], nil
}

// prepareEvent checks that fd is of a kind whose writes cannot hang beyond
// the interrupter's reach, and makes it non-blocking.
func prepareEvent(fd int) error {
	var fs unix.Statfs_t
	if err := unix.Fstatfs(fd, &fs); err != nil {
		return os.NewSyscallError("fstatfs", err)
	}
	if fs.Type != unix.ANON_INODE_FS_MAGIC {
		return errors.New("the descriptor is not an eventfd")
	}
	return os.NewSyscallError("fcntl", unix.SetNonblock(fd, true))
}

func (s *session) setRingKick(m *message) error {
	r, kick, err := s.ringEvent(m)
	if err != nil {
		return err
	}
	if kick == nil {
		return errors.New("rings without a kick descriptor are not supported")
	}
	s.loop.setKick(r, kick)
	r.inUse = true
	return s.loop.watchKick(r)
}

func (s *session) setRingCall(m *message) error {
	r, call, err := s.ringEvent(m)
	if err == nil {
		s.loop.setCall(r, call)
		s.callsFirst = s.callsFirst || s.features == 0
	}
	return err
}
