package vhostuser

import (
	"time"

	"golang.org/x/sys/unix"
)

// The whole polling policy. Sleeping costs a kick, a wake-up and some tens of
// microseconds, so the loop polls through waits that have lately been short,
// and sleeps at once through those that have not.
const (
	// The longest waits worth polling through: for the guest's next request,
	// and for a request that the device is working on.
	maxGuestSpin  = 60 * time.Microsecond
	maxDeviceSpin = 500 * time.Microsecond

	// Each short wait earns a credit and each long one costs longWaitCost.
	// The loop polls while it has credit.
	maxCredit    = 16
	longWaitCost = 4

	// While polling, the loop offers its CPU this often.
	yieldEvery = 5 * time.Microsecond
	// If a yield lasts longer than contendedYield, others want the CPU. A
	// sleeper gets it back sooner than a poller does, so polling stops for
	// restFactor times as long as the yield took, up to maxRest.
	contendedYield = 200 * time.Microsecond
	restFactor     = 10
	maxRest        = 50 * time.Millisecond
)

var epoch = time.Now()

// A spinner decides whether an idle loop polls again or sleeps.
type spinner struct {
	guestCredit, deviceCredit int

	// The current wait, if credit is not nil. Times count from epoch.
	credit    *int
	limit     time.Duration
	began     time.Duration
	lastYield time.Duration

	restUntil time.Duration
}

// foundWork ends the current wait, if any, and learns from its length.
func (s *spinner) foundWork() {
	if s.credit == nil {
		return
	}
	if time.Since(epoch)-s.began <= s.limit {
		*s.credit = min(*s.credit+1, maxCredit)
	} else {
		*s.credit = max(*s.credit-longWaitCost, -longWaitCost)
	}
	s.credit = nil
}

// spin is called after a pass that found nothing, and reports whether to make
// another. deviceBusy says that requests are outstanding.
func (s *spinner) spin(deviceBusy bool) bool {
	now := time.Since(epoch)
	if s.credit == nil {
		s.credit, s.limit = &s.guestCredit, maxGuestSpin
		if deviceBusy {
			s.credit, s.limit = &s.deviceCredit, maxDeviceSpin
		}
		s.began, s.lastYield = now, now
	}
	if *s.credit <= 0 || now-s.began > s.limit || now < s.restUntil {
		return false
	}
	if now-s.lastYield >= yieldEvery {
		_, _, _ = unix.RawSyscall(unix.SYS_SCHED_YIELD, 0, 0, 0)
		s.lastYield = time.Since(epoch)
		if lost := s.lastYield - now; lost > contendedYield {
			s.restUntil = s.lastYield + min(restFactor*lost, maxRest)
		}
	}
	return true
}
