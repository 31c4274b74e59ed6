package attach

import (
	"strings"
	"sync/atomic"
	"testing"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/daemon/attach/attachments"
	"vhost-dedup/internal/testkit/assert"
)

func connected() bool { return false }

var (
	tool      = Applicant{PID: vm.PID, HungUp: connected}
	otherTool = Applicant{PID: otherVM.PID, HungUp: connected}
	nbdVM     = Applicant{PID: vm.PID, Alone: true, HungUp: connected}
)

// join returns how to leave, which may be repeated.
func (r *rig) join(a Applicant) (leave func(hungUp bool)) {
	r.Helper()
	m, err := r.Join(a, nil)
	assert.OK(r, err)
	var left atomic.Bool
	leave = func(hungUp bool) {
		if !left.Swap(true) {
			m.Queue().Close()
			m.Leave(hungUp)
		}
	}
	r.Cleanup(func() { leave(true) })
	return leave
}

func (r *rig) expectNoJoin(a Applicant, words string) {
	r.Helper()
	m, err := r.Join(a, nil)
	if err == nil {
		m.Queue().Close()
		m.Leave(true)
	}
	if err == nil || !strings.Contains(err.Error(), words) {
		r.Fatalf("got %v, want an error with %q", err, words)
	}
}

func TestMembersAndVMsExcludeEachOther(t *testing.T) {
	r := newRig(t)
	guest := r.start(vm, at(1))
	r.expectNoJoin(otherTool, "volume snapshot disk")
	guest.leave(false)
	r.expectNoJoin(tool, "in use by a VM") // though it has that VM's pid
	r.start(vm, at(1)).leave(true)

	first, second := r.join(tool), r.join(otherTool)
	r.expectRefused(vm, ErrHeld)
	first(true)
	r.expectRefused(vm, ErrHeld)
	second(true)
	assert.Equal(t, "usage", r.Usage(), Usage{})
	r.start(vm, at(1))
}

func TestVMOverNBDSharesWithNoOtherProcess(t *testing.T) {
	r := newRig(t)
	leave := r.join(otherTool)
	r.expectNoJoin(nbdVM, "in use by an NBD client")
	leave(true)
	first, second := r.join(nbdVM), r.join(nbdVM)
	r.expectNoJoin(otherTool, "in use by an NBD client")
	first(true)
	second(true)

	unseen := Applicant{Alone: true, HungUp: connected}
	r.join(unseen)
	r.expectNoJoin(unseen, "pid unknown")
}

func TestMemberKeepsItsHoldThroughARestart(t *testing.T) {
	r := newRig(t)
	saved := r.start(otherVM, at(1))
	saved.Stop(at(99)) // where expectRefused starts
	saved.leave(true)
	first, second := r.join(tool), r.join(tool)
	first(true)
	second(false)
	r.restart()
	use := r.Usage()
	assert.True(t, "the member is awaited", use.Waiting && use.Waiter.IsMember())
	r.expectNoJoin(otherTool, "in use by an NBD client")
	r.expectRefused(otherVM, ErrHeld)
	r.expectRefused(vm, ErrHeld)
	assert.True(t, "a rename is refused", r.Rename(func() error { return nil }) != nil)
	r.join(tool)(true)
	assert.Equal(t, "usage", r.Usage(), Usage{})
}

func TestMemberNeverGetsTheVolumeThatTookItsName(t *testing.T) {
	r := newRig(t)
	r.join(tool)(false)
	assert.OK(t, r.pool.DeleteVolume("disk"))
	assert.Must(r.pool.CreateVolume("disk", 1<<20))
	r.restart()
	r.expectNoJoin(tool, attachments.ErrOtherDisk.Error())
	assert.Equal(t, "usage", r.Usage(), Usage{})
	r.join(otherTool)
}

func TestSnapshotHasAnyReadersBesideAVM(t *testing.T) {
	r := newRig(t)
	r.Close()
	r.Volume = r.host.Open(assert.Must(r.pool.Snapshot("disk", "old")), r.store)
	leave := r.join(nbdVM)
	guest := r.start(otherVM, at(1))
	r.join(otherTool)(true)
	r.expectRefused(vm, ErrHeld)
	guest.leave(true)
	assert.True(t, "a reader uses it", r.Usage().Attached)
	leave(true)
	assert.Equal(t, "usage", r.Usage(), Usage{})
}

func TestThoseWhoComeNextWaitForAMemberThatHasHungUp(t *testing.T) {
	for what, next := range map[string]func(*rig){
		"a VM":      func(r *rig) { r.start(otherVM, at(1)) },
		"a member":  func(r *rig) { r.join(Applicant{PID: otherVM.PID, Alone: true, HungUp: connected}) },
		"a command": func(r *rig) { assert.OK(r, r.Rename(func() error { return nil })) },
	} {
		t.Run(what, func(t *testing.T) {
			r := newRig(t)
			var leave func(bool)
			leave = r.join(Applicant{PID: vm.PID, HungUp: func() bool { go leave(true); return true }})
			next(r)
		})
	}
}

func TestAbandonDropsWhatTheLimitsHoldBack(t *testing.T) {
	r := newRig(t)
	assert.OK(t, r.SetLimits(dedup.Limits{IOPS: 1}))
	before := r.changeCount()
	c := r.start(plain, Position{})
	held := c.submit(dedup.OpWrite, 1)
	c.Queue().Abandon()
	c.left = true
	c.Leave(Position{}, true)
	assert.Fails(t, held.err, dedup.ErrInterrupted)
	assert.Equal(t, "the content", r.start(plain, Position{}).read(), 0)
	assert.True(t, "an interrupted write may have changed the volume", r.changeCount() > before)
}
