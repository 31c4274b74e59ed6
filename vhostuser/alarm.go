package vhostuser

import "time"

// An alarmKind names one of the things that the loop can be waiting to do.
type alarmKind int

const (
	alarmSettled alarmKind = iota
	alarmUnshared
	alarmSilent
	alarmMeasured
	alarmKinds
)

type alarm struct {
	at   time.Time
	ring func() error // nil unless set; an error ends the connection
}

// setAlarm has the loop call f after d, in place of any alarm of that kind.
func (l *loop) setAlarm(kind alarmKind, d time.Duration, f func() error) {
	l.alarms[kind] = alarm{time.Now().Add(d), f}
}

func (l *loop) hasAlarm(kind alarmKind) bool { return l.alarms[kind].ring != nil }
func (l *loop) clearAlarm(kind alarmKind)    { l.alarms[kind].ring = nil }

func (l *loop) checkAlarms() {
	for kind := range alarmKinds {
		if a := &l.alarms[kind]; a.ring != nil && time.Until(a.at) <= 0 {
			ring := a.ring
			l.clearAlarm(kind)
			if err := ring(); err != nil {
				l.drop(err)
			}
		}
	}
}

// millisecondsToAlarm returns how long the loop may sleep, or -1 for ever.
func (l *loop) millisecondsToAlarm() int {
	soonest := -1
	for _, a := range l.alarms {
		if a.ring == nil {
			continue
		}
		if wait := max(0, int(time.Until(a.at).Milliseconds())) + 1; soonest < 0 || wait < soonest {
			soonest = wait
		}
	}
	return soonest
}
