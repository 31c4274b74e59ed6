package vhostuser

import (
	"testing"
	"time"
)

func TestLoopWaitsForTheDeviceInTheQuickerWay(t *testing.T) {
	var d deviceWaits
	// Each device follows the one before, so the loop must also change its mind.
	for _, device := range []struct {
		slept, polled int // microseconds
		least, most   int // percent of the waits that poll
	}{{40, 20, 90, 95}, {60, 80, 5, 10}, {100, 95, 5, 10}, {30, 10, 90, 95}, {5000, 4000, 0, 0}} {
		const waits = 10 * trialEvery * runWaits
		polls := 0
		for i := range 2 * waits {
			wait := device.slept
			if d.polling {
				wait, polls = device.polled, polls+i/waits
			}
			d.note(time.Duration(wait) * time.Microsecond)
		}
		if percent := 100 * polls / waits; percent < device.least || percent > device.most {
			t.Errorf("%+v: polled through %d%%", device, percent)
		}
	}
}
