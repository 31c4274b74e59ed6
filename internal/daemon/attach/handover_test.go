package attach

import (
	"testing"

	"golang.org/x/sys/unix"

	"vhost-dedup/internal/base/descriptors"
	"vhost-dedup/internal/testkit/assert"
)

// withoutDescriptors runs work while the process can open no file. No other test may be running.
func (r *rig) withoutDescriptors(work func()) {
	var limit unix.Rlimit
	assert.OK(r, unix.Getrlimit(unix.RLIMIT_NOFILE, &limit))
	assert.OK(r, unix.Setrlimit(unix.RLIMIT_NOFILE, &unix.Rlimit{Max: limit.Max}))
	defer func() { assert.OK(r, unix.Setrlimit(unix.RLIMIT_NOFILE, &limit)) }()
	work()
}

// save has a guest that sends no flushes stop at a point.
func (r *rig) save(p Position) {
	c := r.start(vm, Position{})
	assert.OK(r, r.content.SetWriteThrough(true))
	c.Stop(p)
	c.leave(true)
	assert.OK(r, r.content.SetWriteThrough(false))
}

func TestShortageOfDescriptorsLosesNoSavedVM(t *testing.T) {
	r := newRig(t)
	r.save(at(1))
	r.Close()
	r.withoutDescriptors(func() { r.Volume = r.host.Open(r.content, r.store) })

	c := r.admit(vm)
	r.withoutDescriptors(func() { assert.Fails(t, c.Start(at(1)), descriptors.ErrShort) })
	assert.OK(t, c.Start(at(1)))
	assert.True(t, "the guest has its cache mode", r.device.WriteThrough())
}

func TestStartThatCannotBeRecordedOutdatesTheLastStop(t *testing.T) {
	r := newRig(t)
	r.save(at(1))
	c := r.admit(vm)
	r.withoutDescriptors(func() {
		assert.OK(t, c.Start(Position{}))
		c.Stop(at(2))
	})
	c.leave(true)
	r.restart()
	assert.True(t, "the next daemon hands nothing over", r.state.Open && !r.state.EndsAt(at(1).At))
}
