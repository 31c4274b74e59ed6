package vhostuser

import (
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

// A VM whose RAM we cannot see just hangs, so the operator is owed a hint. It
// shows in one of two ways. QEMU may leave the RAM out of the table, and the
// rings with it. Or it passes a file that it has mapped privately (share=off):
// the guest then kicks, and our mapping stays blank.
//
// A healthy VM can look like either for a moment. So the signs must last for
// suspicionTime, and even then lead to nothing but a warning.
const suspicionTime = time.Second

const unsharedAdvice = "the device cannot start: it seems that the VM's memory is not shared; start QEMU with " +
	"-object memory-backend-memfd,id=mem,size=SIZE,share=on -machine memory-backend=mem"

func (s *session) suspectUnshared() {
	if s.warnedUnshared || s.settling || s.loop.hasAlarm(alarmUnshared) {
		return
	}
	s.loop.setAlarm(alarmUnshared, suspicionTime, func() error {
		if s.hasUnreachableRing() || s.kicksBlindly() {
			s.warnedUnshared = true
			s.log.Warn(unsharedAdvice)
		}
		return nil
	})
}

func (s *session) hasUnreachableRing() bool {
	return !s.settling && (!s.isLogging() || s.dirtyLog != nil) && slices.ContainsFunc(s.rings, func(r ring) bool { return r.wantsToStart() })
}

// countBlindKicks counts the first ring's kicks until its first request.
func (s *session) countBlindKicks() {
	r := &s.rings[0]
	if r.queue == nil || r.queue.Next() != 0 {
		return
	}
	var count [8]byte
	_, _ = unix.Preadv2(r.kick.fd, [][]byte{count[:]}, -1, unix.RWF_NOWAIT)
	// A higher count is left from before a reset: we never clear it.
	if kicks := native.Uint64(count[:]); kicks <= 2 {
		r.blindKicks += kicks
	}
	if s.kicksBlindly() {
		s.suspectUnshared()
	}
}

// kicksBlindly allows for the kick with which QEMU itself starts a ring.
func (s *session) kicksBlindly() bool {
	r := &s.rings[0]
	return r.queue != nil && r.queue.Next() == 0 && r.blindKicks > 1 && r.queue.IsBlank() && !s.seesFirmwareData()
}

// seesFirmwareData looks at the start of RAM, where a BIOS keeps its vectors
// and other machines their device tree. Anything there shows that RAM is shared.
func (s *session) seesFirmwareData() bool {
	start := s.regions[0].start
	for _, r := range s.regions {
		start = min(start, r.start)
	}
	var data [256]byte
	return s.memory.Read(data[:], start) == nil && data != [256]byte{}
}
