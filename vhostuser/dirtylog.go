package vhostuser

import (
	"errors"

	"vhost-dedup/virtio"
)

// Every change to logging drains the rings first. A request is therefore logged
// from start to end or not at all, and in one log.

// errNoLog keeps a ring waiting. QEMU names the log last when it starts a device.
var errNoLog = errors.New("logging is on, and there is no log yet")

func (s *session) isLogging() bool { return s.features&featureLogAll != 0 }

// setLogBase takes size u64 and offset u64. It is answered even unasked, with
// those same 16 bytes: rust-vmm waits for them, and QEMU takes any payload.
func (s *session) setLogBase(m *message) (*message, error) {
	files, err := m.takeFiles(1)
	if err != nil {
		return nil, err
	}
	file := files[0].intoFile()
	log, err := virtio.MapDirtyLog(file, m.u64(8), m.u64(0))
	_ = file.Close()
	if err != nil {
		return nil, err
	}
	s.stopRings()
	s.replaceLog(log)
	return m.reply(m.payload[:16]), nil
}

func (s *session) replaceLog(log *virtio.DirtyLog) {
	if s.dirtyLog != nil {
		s.dirtyLog.Close()
	}
	s.dirtyLog = log
}

// loggingChanged follows a change of featureLogAll.
func (s *session) loggingChanged() error {
	if !s.isLogging() {
		s.replaceLog(nil) // the front end no longer reads it
	}
	if !s.started {
		return nil
	}
	return s.notify(s.event(LoggingChanged))
}

// logForQueue returns the log of a ring that is about to run, or nil.
func (s *session) logForQueue() (*virtio.DirtyLog, error) {
	switch {
	case !s.isLogging():
		return nil, nil
	case s.dirtyLog == nil:
		return nil, errNoLog
	case s.everStarted:
		return s.dirtyLog, nil
	}
	// It has reconnected in the middle of a migration. QEMU throws a lost back
	// end's log away unread, so any page may have been written unnoticed.
	return s.dirtyLog, s.dirtyLog.MarkAll(s.memory)
}
