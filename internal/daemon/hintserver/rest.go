package hintserver

import (
	"time"

	"vhost-dedup/cache"
	"vhost-dedup/internal/hint"
)

// Tracing costs a guest something for each page that it reads. So its agent rests
// during a stream of I/O that has no use for the guest's own pages, and inference
// stands in. It wakes when the stream slackens, since tracing is then cheap; when
// the guest's borrows of those pages begin to fail; and after maxRest, to find
// what inference cannot.
const (
	judgeEvery = time.Second
	busyPages  = 500 // in that time
	// usefulShare: hints pay if one page in so many is sought among the guest's own.
	usefulShare = 10

	// In periods. Waking costs a scan, so a short rest doubles the patience.
	minPatience = 3
	maxPatience = 48
	longRest    = 60
	maxRest     = 300
)

// A restJudge decides when an agent rests. It has no timer while the guest is quiet.
type restJudge struct {
	agent interface {
		Activity() cache.Activity
		SetResting(bool)
	}
	due <-chan time.Time // when to call judge; nil unless it watches

	last     cache.Activity
	resting  bool
	periods  int // in vain, since the last decision
	patience int
}

// watch starts a period, unless one is running.
func (j *restJudge) watch() {
	if j.due == nil {
		j.last, j.due = j.agent.Activity(), time.After(judgeEvery)
	}
}

// judge ends a period, and returns hint.Pause, hint.Resume or zero.
func (j *restJudge) judge() hint.Kind {
	now := j.agent.Activity()
	served, sought := now.Served-j.last.Served, now.SelfLoans-j.last.SelfLoans
	inVain := served >= busyPages && sought < served/usefulShare
	if j.due = nil; inVain {
		j.watch()
		j.periods++
	}
	switch {
	case j.resting && (!inVain || j.periods >= maxRest):
		if j.patience = min(2*max(j.patience, minPatience), maxPatience); j.periods >= longRest {
			j.patience = minPatience
		}
		j.setResting(false)
		return hint.Resume
	case !inVain:
		j.periods = 0
	case !j.resting && j.periods >= max(j.patience, minPatience):
		j.setResting(true)
		return hint.Pause
	}
	return 0
}

func (j *restJudge) setResting(on bool) {
	j.resting, j.periods = on, 0
	j.agent.SetResting(on)
}
