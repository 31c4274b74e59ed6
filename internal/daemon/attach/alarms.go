package attach

import (
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// An alarm is one reason to wake a queue's event loop.
type alarm int

const (
	limitAlarm alarm = iota
	roomAlarm
	alarmCount
)

// alarms share a descriptor, which is readable from when one is due until that is set again.
type alarms struct {
	fd  int
	due [alarmCount]time.Time
}

func newAlarms() (alarms, error) {
	fd, err := unix.TimerfdCreate(unix.CLOCK_MONOTONIC, unix.TFD_CLOEXEC|unix.TFD_NONBLOCK)
	return alarms{fd: fd}, os.NewSyscallError("timerfd_create", err)
}

// set takes zero to call one off.
func (a *alarms) set(which alarm, after time.Duration) {
	now, first := time.Now(), time.Duration(0)
	if a.due[which] = now.Add(after); after == 0 {
		a.due[which] = time.Time{}
	}
	for _, due := range a.due {
		if wait := max(due.Sub(now), 1); !due.IsZero() && (first == 0 || wait < first) {
			first = wait
		}
	}
	_ = unix.TimerfdSettime(a.fd, 0, &unix.ItimerSpec{Value: unix.NsecToTimespec(int64(first))}, nil) // fails only for bad arguments
}

func (a *alarms) close() { _ = unix.Close(a.fd) }
