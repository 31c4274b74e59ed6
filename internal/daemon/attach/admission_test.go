package attach

import (
	"testing"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/daemon/attach/attachments"
	"vhost-dedup/internal/testkit/assert"
)

func TestVMAndPlainClientExcludeEachOther(t *testing.T) {
	r := newRig(t)
	guest := r.start(vm, at(1))
	assert.OK(t, guest.do(dedup.OpWrite, 7))
	r.expectRefused(plain, ErrHeld)
	guest.Stop(at(2))
	r.expectRefused(plain, ErrHeld)
	guest.leave(true)

	c := r.admit(plain)
	target := r.admit(vm)
	assert.Fails(t, target.Start(at(2)), ErrHeld)
	assert.OK(t, c.Start(Position{}))
	assert.Equal(t, "what the VM wrote", c.read(), 7)
	r.expectRefused(plain, ErrHeld)
	assert.Fails(t, target.Start(at(2)), ErrHeld)
	c.leave(true)
	assert.OK(t, target.Start(at(2)))
}

func TestVMKeepsItsHoldThroughARestart(t *testing.T) {
	r := newRig(t)
	r.start(vm, at(1)).leave(false)
	r.restart()
	use := r.Usage()
	assert.True(t, "the VM is awaited", use.Waiting && !use.Attached && use.Waiter.PID() == vm.PID)
	for _, peer := range []Peer{plain, {PID: vm.PID}, otherVM} {
		r.expectRefused(peer, attachments.ErrOtherVM)
	}
	r.start(vm, at(1)).leave(true)
	assert.Equal(t, "usage", r.Usage(), Usage{})
}

func TestPlainClientHoldsOnlyWhileItIsConnected(t *testing.T) {
	r := newRig(t)
	c := r.start(plain, Position{})
	assert.Equal(t, "usage", r.Usage(), Usage{Attached: true})
	c.leave(false)
	assert.Equal(t, "usage", r.Usage(), Usage{})
	r.start(vm, at(1))
}

func TestOnlyTheHolderReserves(t *testing.T) {
	r := newRig(t)
	holder, waiter := r.start(vm, at(1)), r.admit(otherVM)
	assert.True(t, "one that waits gets no file", assert.Must(waiter.Reserve()) == nil)
	waiter.leave(true)
	file := assert.Must(holder.Reserve())
	holder.leave(true)
	r.restart()
	r.expectRefused(plain, errReserved)
	r.expectRefused(otherVM, errReserved)
	assert.OK(t, file.Close())
	r.start(plain, Position{})
}

func TestOnlyAFewVMsMayWait(t *testing.T) {
	r := newRig(t)
	r.start(vm, at(1))
	for range maxClients - 1 {
		r.admit(otherVM)
	}
	_, err := r.Admit(otherVM, nil)
	assert.Fails(t, err, ErrHeld)
}

func TestVolumePassesOnlyAtThePointWhereItStopped(t *testing.T) {
	r := newRig(t)
	source, target := r.start(vm, at(1)), r.admit(otherVM)
	assert.Fails(t, target.Start(at(1)), ErrHeld)
	assert.Fails(t, target.do(dedup.OpRead, 0), ErrNotRunning)
	source.Stop(at(2))
	assert.Fails(t, target.Start(at(1)), ErrHeld)
	assert.OK(t, target.Start(at(2)))
	assert.Fails(t, source.Start(at(2)), ErrHeld)
	assert.Fails(t, source.do(dedup.OpWrite, 1), ErrNotRunning)
	assert.OK(t, target.do(dedup.OpWrite, 2))
	holder, _ := r.Holder()
	assert.Equal(t, "the holder", holder.PID(), otherVM.PID)
}

func TestCommandsLeaveAClientsVolumeAlone(t *testing.T) {
	r := newRig(t)
	blank := assert.Must(r.pool.CreateVolume("blank", 1<<20))
	c := r.start(plain, Position{})
	assert.OK(t, c.do(dedup.OpWrite, 7))
	_, err := r.Rollback(t.Context(), blank)
	assert.Equal(t, "a rollback", fault.KindOf(err), fault.Conflict)
	assert.Equal(t, "a rename", fault.KindOf(r.Rename(func() error { return nil })), fault.Conflict)
	assert.Equal(t, "the content", c.read(), 7)
	c.leave(true)

	assert.OK(t, assert.Must(r.Rollback(t.Context(), blank)).Abandon())
	assert.OK(t, r.Rename(func() error { return nil }))
	r.expectRefused(plain, errRenamed)
}

func TestPlainClientUsesTheVolumeUntilItLeaves(t *testing.T) {
	r := newRig(t)
	c := assert.Must(r.Admit(plain, nil))
	c.Queue().Close()
	assert.True(t, "without a queue it is attached", r.Usage().Attached)
	c.Leave(Position{}, true)
	assert.Equal(t, "usage", r.Usage(), Usage{})
}

func TestPlainReaderLeavesASavedVMCurrent(t *testing.T) {
	for op, current := range map[dedup.Op]bool{dedup.OpRead: true, dedup.OpWrite: false} {
		r := newRig(t)
		saved := r.start(vm, Position{})
		saved.Stop(at(1))
		saved.leave(true)
		c := r.start(plain, Position{})
		assert.OK(t, c.do(op, 1))
		c.leave(true)
		r.restart()
		_, found := r.state.Find(at(1).At)
		assert.Equal(t, "it is current", found, current)
	}
}
