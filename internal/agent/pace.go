package agent

import "time"

const (
	minPause = 20 * time.Millisecond
	maxPause = 250 * time.Millisecond
	// denseRate is the rate, in events a second, from which pauses grow.
	denseRate = 1200
	// A pause is this fraction of the dense stream before it.
	pauseFraction = 16
	// starvedWeight is how much faster pauses grow when batches take their
	// time from the guest's own work.
	starvedWeight = 6
	// expeditedBatches is how many batches stay prompt after the daemon asks.
	expeditedBatches = int(2 * time.Second / minPause)
)

// pacer decides how long events may gather. A batch costs the guest a wake-up
// and a packet whatever its size, so a busy guest wants few batches; but a page
// cannot be lent until its hint arrives. Pauses therefore grow only with the
// age of a dense stream, which keeps the unreported part of any stream small.
type pacer struct {
	pause  time.Duration // the last one
	dense  time.Duration // how long events have been dense
	prompt int           // batches for which pauses may not grow
}

// expedite notes that hints are saving the guest reads, which outweighs their cost.
func (p *pacer) expedite() { p.prompt = expeditedBatches }

// after returns the pause that follows a batch of so many events; starved says
// that the guest has no CPU to spare. Zero means: block until the next event.
func (p *pacer) after(events int, starved bool) time.Duration {
	switch {
	case events == 0:
		*p = pacer{prompt: p.prompt}
		return 0
	case p.prompt > 0:
		p.prompt--
		p.dense = 0
	case events > ringEvents/4:
		p.dense /= 2 // the ring must not fill
	case starved:
		p.dense += starvedWeight * p.pause
	case time.Duration(events)*time.Second >= denseRate*p.pause:
		p.dense += p.pause
	default:
		p.dense = p.dense * 3 / 4
	}
	p.dense = min(p.dense, maxPause*pauseFraction)
	p.pause = max(p.dense/pauseFraction, minPause)
	return p.pause
}

const (
	// Scans take at most one part in scanShare of the time, in the long run.
	scanShare = 50
	// scanCredit is how much quiet time can be saved up for prompt scans.
	scanCredit = 5 * time.Minute
)

// scanBudget keeps a guest that moves pages all the time from being scanned
// all the time.
type scanBudget struct{ next time.Time }

// spend records a scan and returns the earliest time for the following one.
func (b *scanBudget) spend(start, end time.Time) time.Time {
	if oldest := start.Add(-scanCredit); b.next.Before(oldest) {
		b.next = oldest
	}
	b.next = b.next.Add(scanShare * end.Sub(start))
	return b.next
}
