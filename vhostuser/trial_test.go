package vhostuser

import (
	"testing"
	"time"

	"vhost-dedup/internal/testkit/assert"
)

func TestLoopsStayOnlyWhileTheyPay(t *testing.T) {
	const step, steps = 500 * time.Millisecond, 2000
	judge, loops, now := trial{}, 1, time.Duration(0)
	// One load follows the other, and each always wants a loop more.
	for _, load := range []struct {
		rates [1 + maxLoops]int64
		best  int
	}{
		{[...]int64{0, 400, 300, 300, 300}, 1},
		{[...]int64{0, 100, 190, 270, 340}, 4},
		{[...]int64{0, 400, 300, 250, 200}, 1},
		{[...]int64{0, 100, 150, 155, 140}, 2},
	} {
		atBest, inVain := 0, 0
		for range steps {
			now += step
			before := loops
			judge.observe(load.rates[loops])
			if loops = judge.decide(now, load.rates[loops], loops, min(loops+1, maxLoops)); loops == load.best {
				atBest++
			} else if loops > max(before, load.best) {
				inVain++
			}
		}
		assert.True(t, "most of the time is spent with the best number", atBest > steps*3/4)
		assert.True(t, "trials in vain become rare", inVain < 25)
	}
}
