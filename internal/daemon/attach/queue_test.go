package attach

import (
	"testing"
	"time"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/testkit/assert"
)

func TestLimitsBindAPlainClient(t *testing.T) {
	r := newRig(t)
	assert.OK(t, r.SetLimits(dedup.Limits{IOPS: 100}))
	began := time.Now()
	for range 2 { // a new connection gains nothing
		c := r.start(plain, Position{})
		for range 15 {
			c.read()
		}
		c.leave(true)
	}
	assert.True(t, "30 requests take their time", time.Since(began) >= 290*time.Millisecond-burst)
}

func TestCloseCompletesWhatTheLimitsHoldBack(t *testing.T) {
	r := newRig(t)
	assert.OK(t, r.SetLimits(dedup.Limits{IOPS: 1}))
	c := r.start(plain, Position{})
	writes := []*block{c.submit(dedup.OpWrite, 1), c.submit(dedup.OpWrite, 1), c.submit(dedup.OpWrite, 1)}
	c.leave(true)
	for _, b := range writes {
		assert.True(t, "a write has succeeded", b.done && b.err == nil)
	}
	assert.Equal(t, "bytes counted", r.Stats().Writes.Bytes, 3*dedup.BlockSize)
}

func TestChangesOfAPlainClientAreCounted(t *testing.T) {
	r := newRig(t)
	guest := r.start(vm, at(1))
	guest.Stop(at(2))
	guest.leave(true)
	for _, step := range []struct {
		op      dedup.Op
		count   int64
		current bool // the saved VM
	}{
		{dedup.OpRead, 0, true}, {dedup.OpFlush, 0, true}, {dedup.OpWrite, 1 + dedup.BlockSize, false}, {dedup.OpDiscard, 2 + dedup.BlockSize, false},
	} {
		c := r.start(plain, Position{})
		assert.OK(t, c.do(step.op, 1))
		c.leave(true)
		_, current := r.state.Find(at(2).At)
		assert.Equal(t, "the saved VM is current", current, step.current)
		assert.Equal(t, "the count that pushes go by", r.changeCount(), step.count)
	}
}

func TestRequestAllocatesNothing(t *testing.T) {
	c, b := newRig(t).start(plain, Position{}), &block{}
	request := &Request{Op: dedup.OpRead, Length: dedup.BlockSize, Payload: b}
	assert.Equal(t, "allocations", testing.AllocsPerRun(100, func() {
		b.done = false
		for c.Queue().Submit(request); !b.done; {
			c.Queue().Poll()
		}
	}), 0)
}

func TestWriteThatALimitHoldsBackMeetsALaterFence(t *testing.T) {
	r := newRig(t)
	assert.OK(t, r.SetLimits(dedup.Limits{IOPS: 1}))
	c := r.start(plain, Position{})
	held := c.submit(dedup.OpWrite, 1)
	r.fenced.Store(true)
	c.Queue().Expedite()
	assert.Fails(t, c.await(held), ErrFenced)
}

// chained submits another request when it is done.
type chained struct {
	block
	next func()
}

func (c *chained) Done(error) { c.next() }

func TestRequestThatComesDuringCloseFails(t *testing.T) {
	c := newRig(t).start(plain, Position{})
	var late *block
	c.Queue().Submit(&Request{Op: dedup.OpFlush, Payload: &chained{next: func() { late = c.submit(dedup.OpWrite, 1) }}})
	c.leave(true)
	assert.Fails(t, late.err, ErrNotRunning)
}
