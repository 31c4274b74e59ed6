package hintserver

import (
	"time"

	"vhost-dedup/cache"
	"vhost-dedup/internal/hint"
)

// Tracing costs a guest something for each page that it reads. So its agent pauses
// during a stream of I/O that has no use for the guest's own pages, and inference
// stands in. It resumes when the stream slackens, since tracing is then cheap; when
// the guest's borrows of those pages begin to fail; and after maxPause, to find
// what inference cannot.
const (
	judgeEvery = time.Second
	busyPages  = 500 // in that time
	// usefulShare: hints pay if one page in so many is sought among the guest's own.
	usefulShare = 10

	// In periods. Resuming costs a scan, so a short pause doubles the timeout.
	minTimeout = 3
	maxTimeout = 48
	longPause  = 60
	maxPause   = 300
)

// A pausePolicy decides when an agent pauses. It has no timer while the guest is quiet.
type pausePolicy struct {
	agent interface {
		Activity() cache.Activity
		SetPaused(bool)
	}
	due <-chan time.Time // when to call judge; nil unless it watches

	last    cache.Activity
	paused  bool
	periods int // in vain, since the last decision
	timeout int
}

// watch starts a period, unless one is running.
func (j *pausePolicy) watch() {
	if j.due == nil {
		j.last, j.due = j.agent.Activity(), time.After(judgeEvery)
	}
}

// judge ends a period, and returns hint.Pause, hint.Resume or zero.
func (j *pausePolicy) judge() hint.Kind {
	now := j.agent.Activity()
	served, sought := now.Served-j.last.Served, now.SelfLoans-j.last.SelfLoans
	inVain := served >= busyPages && sought < served/usefulShare
	if j.due = nil; inVain {
		j.watch()
		j.periods++
	}
	switch {
	case j.paused && (!inVain || j.periods >= maxPause):
		if j.timeout = min(2*max(j.timeout, minTimeout), maxTimeout); j.periods >= longPause {
			j.timeout = minTimeout
		}
		j.setPaused(false)
		return hint.Resume
	case !inVain:
		j.periods = 0
	case !j.paused && j.periods >= max(j.timeout, minTimeout):
		j.setPaused(true)
		return hint.Pause
	}
	return 0
}

func (j *pausePolicy) setPaused(on bool) {
	j.paused, j.periods = on, 0
	j.agent.SetPaused(on)
}
