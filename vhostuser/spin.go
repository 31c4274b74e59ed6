package vhostuser

import (
	"time"

	"golang.org/x/sys/unix"
)

// The whole polling policy. Sleeping costs a kick, a wake-up and some tens of
// microseconds. So the loop polls for the guest's next request if those have
// lately come soon. Polling for the device can also delay it, as where the
// disk's interrupt needs the same core, so there the loop tries both ways.
const (
	// The longest waits worth polling through.
	maxGuestSpin  = 60 * time.Microsecond
	maxDeviceSpin = 200 * time.Microsecond

	// Each short wait for the guest earns a credit and each long one costs
	// longWaitCost. The loop polls while it has credit.
	maxCredit    = 16
	longWaitCost = 4

	// Waits for the device are timed in runs. One run in trialEvery goes the way
	// that has been slower.
	runWaits   = 64
	trialEvery = 16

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

// A spinner decides whether an idle loop polls again or sleeps. Its times count from epoch.
type spinner struct {
	guestCredit int
	device      deviceWaits
	restUntil   time.Duration
	waited      time.Duration // in all waits that have ended

	waiting, forDevice bool
	limit              time.Duration // of polling in this wait
	began, lastYield   time.Duration
}

// deviceWaits learns which way of waiting for the device is quicker.
type deviceWaits struct {
	polling       bool // in this run
	runs, waits   int
	total         time.Duration // of this run
	slept, polled time.Duration // typical waits; zero until known
}

func (d *deviceWaits) note(wait time.Duration) {
	d.total += min(wait, 2*maxDeviceSpin)
	if d.waits++; d.waits < runWaits {
		return
	}
	typical, mean := &d.slept, d.total/runWaits
	if d.polling {
		typical = &d.polled
	}
	if *typical == 0 {
		*typical = mean
	}
	*typical = (*typical + mean) / 2
	d.runs, d.waits, d.total = d.runs+1, 0, 0
	// Polling must gain a tenth to be worth its processor time.
	pays, trial := d.polled < d.slept*9/10, d.runs%trialEvery == 0
	d.polling = pays != trial && d.slept < maxDeviceSpin
}

func (s *spinner) waitedUntil(now time.Duration) time.Duration {
	if s.waiting {
		return s.waited + now - s.began
	}
	return s.waited
}

// foundWork ends the current wait, if any, and learns from its length.
func (s *spinner) foundWork() {
	if !s.waiting {
		return
	}
	wait := time.Since(epoch) - s.began
	switch s.waiting, s.waited = false, s.waited+wait; {
	case s.forDevice:
		s.device.note(wait)
	case wait <= maxGuestSpin:
		s.guestCredit = min(s.guestCredit+1, maxCredit)
	default:
		s.guestCredit = max(s.guestCredit-longWaitCost, -longWaitCost)
	}
}

// spin is called after a pass that found nothing, and reports whether to make
// another. deviceBusy says that requests are outstanding.
func (s *spinner) spin(deviceBusy bool) bool {
	now := time.Since(epoch)
	if !s.waiting {
		s.waiting, s.forDevice, s.began, s.lastYield, s.limit = true, deviceBusy, now, now, 0
		if deviceBusy && s.device.polling {
			s.limit = maxDeviceSpin
		} else if !deviceBusy && s.guestCredit > 0 {
			s.limit = maxGuestSpin
		}
	}
	if now-s.began >= s.limit || now < s.restUntil {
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
