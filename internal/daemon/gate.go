package daemon

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"

	"go.uber.org/zap"

	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/daemon/datapath"
	"vhost-dedup/internal/daemon/roster"
	"vhost-dedup/internal/daemon/trail"
	"vhost-dedup/vhostuser"
	"vhost-dedup/virtio/blk"
)

// maxTenants is how many front ends may be connected before only the holder is let in.
const maxTenants = 4

var errAttached = errors.New("another VM is attached; stop that VM first, or give this one a clone")

// A gate is a volume's data path, and decides which VM may use it.
//
// One VM holds the volume, from when it connects until it hangs up or ends, and
// only its rings may run. Others may connect and wait, as the target of a
// migration does. handover.go says when the volume passes to one of them.
type gate struct {
	*datapath.Path
	roster *roster.Roster
	disk   roster.Disk
	voyage *voyage // says whether this host may write at all

	// These are set with the endpoint.
	device   *blk.Disk
	reserved reservation
	log      *zap.Logger

	mu      sync.Mutex
	trail   *trail.Trail
	tenants []*tenant // oldest first
	holder  *tenant   // nil unless the holder is connected
	closed  error     // to all, for good
}

// A tenant is a front end that is connected.
type tenant struct {
	pid     int
	session *datapath.Session
	started bool  // its rings have run
	awaited bool  // it may be a migration's target, and has yet to start
	served  bool  // its rings have run since it last came by the volume
	running bool  // they do now, so it is the holder
	changes int64 // the path's count when they started
}

// admit seats a front end, unless it can have no business here.
func (g *gate) admit(pid int) (vhostuser.Seat, error) {
	vm, held := g.roster.Holder(g.disk)
	returns, boots := held && vm.PID() == pid, roster.BootsAfresh(pid)
	if boots && !returns {
		if err := g.voyage.checkBoot(); err != nil {
			return vhostuser.Seat{}, err
		}
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.closed != nil {
		return vhostuser.Seat{}, g.closed
	}
	t := &tenant{pid: pid}
	// A QEMU that is refused now exits with an error. Later, its guest would hang.
	err := g.claimLocked(t)
	if err != nil && (errors.Is(err, roster.ErrOtherDisk) || len(g.tenants) >= maxTenants || boots) {
		return vhostuser.Seat{}, err
	}
	if t.session, err = g.Open(); err != nil {
		g.removeLocked(t)
		return vhostuser.Seat{}, err
	}
	g.tenants = append(g.tenants, t)
	if t.awaited = !boots && !returns; t.awaited {
		g.voyage.Waiting(1)
	}
	return vhostuser.Seat{
		Device:   g.device.NewDevice(t.session),
		Notify:   func(e vhostuser.Event) error { return g.notify(t, e) },
		Keepsake: func() (*os.File, error) { return g.reserveFor(t) },
	}, nil
}

// claimLocked makes t the holder, unless another VM is.
func (g *gate) claimLocked(t *tenant) error {
	if g.holder == t {
		return nil
	}
	if g.holder != nil {
		return fmt.Errorf("%w (the attached one has pid %d)", errAttached, g.holder.pid)
	}
	// A reservation may be that of a migration's source, which has handed over.
	if vm, _ := g.roster.Holder(g.disk); t.pid == 0 || vm.PID() != t.pid {
		if err := g.reserved.check(); err != nil {
			return err
		}
	}
	return g.seatLocked(t, g.roster.Enter(g.disk, t.pid))
}

// seatLocked makes t the holder, unless the roster's verdict is against it.
func (g *gate) seatLocked(t *tenant, verdict error) error {
	if errors.Is(verdict, roster.ErrOtherDisk) || errors.Is(verdict, roster.ErrOtherVM) {
		return verdict
	}
	if verdict != nil {
		g.log.Warn("cannot record the VM, so nothing will guard its volume while the daemon is stopped", zap.Error(verdict))
	}
	g.holder, t.served = t, false
	return nil
}

func (g *gate) endWaitLocked(t *tenant) {
	if t.awaited {
		t.awaited = false
		g.voyage.Waiting(-1)
	}
}

func (g *gate) removeLocked(t *tenant) {
	g.endWaitLocked(t)
	g.tenants = slices.DeleteFunc(g.tenants, func(other *tenant) bool { return other == t })
	if g.holder == t {
		g.holder = nil
	}
}

// reserveFor reserves the volume if t holds it. One that only waits must not keep
// the holder from reconnecting.
func (g *gate) reserveFor(t *tenant) (*os.File, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.holder != t {
		return nil, nil
	}
	return g.reserved.take()
}

// whileUnused runs change unless a VM has the volume or waits for it. One that
// dials meanwhile is kept at the gate.
func (v *volume) whileUnused(change func() error) error {
	v.path.mu.Lock()
	defer v.path.mu.Unlock()
	switch use := v.usage(); {
	case use.waiting:
		return fault.Conflict.Errorf("volume %q is in use by a VM (%v) that is waiting to get it back; shut that down first", v.path.disk.Name, use.waiter)
	case use.attached:
		return fault.Conflict.Errorf("volume %q is in use by a VM; shut that down or detach the volume first", v.path.disk.Name)
	}
	return change()
}

// usage says how VMs stand to a volume.
type usage struct {
	attached bool
	waiting  bool           // a VM has lost its connection, and will be back
	waiter   roster.Process // that VM
}

func (v *volume) usage() usage {
	if v.path.Stats().Attached {
		return usage{attached: true}
	}
	// A VM that hangs up leaves the data path, the roster and the endpoint in that
	// order. Looking in the reverse order never takes it for one that waits.
	connected := v.endpoint != nil && v.endpoint.server.Attached()
	vm, held := v.path.roster.Holder(v.path.disk)
	return usage{attached: held && connected, waiting: held && !connected, waiter: vm}
}
