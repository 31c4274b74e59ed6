package hintserver

import (
	"testing"

	"vhost-dedup/cache"
	"vhost-dedup/internal/hint"
	"vhost-dedup/internal/testkit/assert"
)

type playedAgent struct {
	totals cache.Activity
	paused bool
}

func (a *playedAgent) Activity() cache.Activity { return a.totals }
func (a *playedAgent) SetPaused(on bool)        { a.paused = on }

func TestAgentPausesWhileItsHintsDoNotPay(t *testing.T) {
	var (
		unique     = cache.Activity{Served: 5000, SelfLoans: 100} // pages that it had just evicted
		duplicates = cache.Activity{Served: 5000, SelfLoans: 500}
		quiet      = cache.Activity{Served: 100}
	)
	agent := new(playedAgent)
	j := pausePolicy{agent: agent}
	for i, phase := range []struct {
		each     cache.Activity
		periods  int
		decision hint.Kind // of the last period; the others have none
	}{
		{duplicates, 100, 0}, {quiet, 100, 0}, {unique, minTimeout - 1, 0}, {quiet, 1, 0},
		{unique, minTimeout, hint.Pause}, {duplicates, 1, hint.Resume},
		{unique, 2 * minTimeout, hint.Pause}, {quiet, 1, hint.Resume},
		{unique, 4 * minTimeout, hint.Pause}, {unique, maxPause, hint.Resume},
		{unique, minTimeout, hint.Pause},
	} {
		for left := phase.periods - 1; left >= 0; left-- {
			j.watch()
			agent.totals.Served += phase.each.Served
			agent.totals.SelfLoans += phase.each.SelfLoans
			if got := j.judge(); left > 0 && got != 0 || left == 0 && got != phase.decision {
				t.Fatalf("phase %d gave %d with %d periods left", i, got, left)
			}
			assert.True(t, "a paused agent is watched", !agent.paused || j.due != nil)
		}
		assert.Equal(t, "paused", agent.paused, phase.decision == hint.Pause)
	}
}
