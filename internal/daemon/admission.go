package daemon

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"

	"go.uber.org/zap"

	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/daemon/attach/attachments"
	"vhost-dedup/internal/daemon/attach/handover"
	"vhost-dedup/internal/daemon/datapath"
	"vhost-dedup/vhostuser"
	"vhost-dedup/virtio/blk"
)

// maxClients is how many front ends may be connected before only the holder is let in.
const maxClients = 4

var errAttached = errors.New("another VM is attached; stop that VM first, or give this one a clone")

// An admission is a volume's data path, and decides which VM may use it.
//
// One VM holds the volume, from when it connects until it hangs up or ends, and
// only its rings may run. Others may connect and wait, as the target of a
// migration does. handover.go says when the volume passes to one of them.
type admission struct {
	*datapath.Path
	registry *attachments.Registry
	disk     attachments.Disk
	migrator *migrator // says whether this host may write at all

	// These are set with the endpoint.
	device   *blk.Disk
	reserved reservation
	log      *zap.Logger

	mu      sync.Mutex
	state   *handover.State
	clients []*client // oldest first
	holder  *client   // nil unless the holder is connected
	closed  error     // to all, for good
}

// A client is a front end that is connected.
type client struct {
	pid     int
	session *datapath.Session
	started bool  // its rings have run
	awaited bool  // it may be a migration's target, and has yet to start
	served  bool  // its rings have run since it last came by the volume
	running bool  // they do now, so it is the holder
	changes int64 // the path's count when they started
}

// admit attachments a front end, unless it can have no business here.
func (g *admission) admit(pid int) (vhostuser.Attachment, error) {
	vm, held := g.registry.Holder(g.disk)
	returns, boots := held && vm.PID() == pid, attachments.BootsAfresh(pid)
	if boots && !returns {
		if err := g.migrator.checkBoot(); err != nil {
			return vhostuser.Attachment{}, err
		}
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.closed != nil {
		return vhostuser.Attachment{}, g.closed
	}
	t := &client{pid: pid}
	// A QEMU that is refused now exits with an error. Later, its guest would hang.
	err := g.claimLocked(t)
	if err != nil && (errors.Is(err, attachments.ErrOtherDisk) || len(g.clients) >= maxClients || boots) {
		return vhostuser.Attachment{}, err
	}
	if t.session, err = g.Open(); err != nil {
		g.removeLocked(t)
		return vhostuser.Attachment{}, err
	}
	g.clients = append(g.clients, t)
	if t.awaited = !boots && !returns; t.awaited {
		g.migrator.Waiting(1)
	}
	return vhostuser.Attachment{
		Device:   g.device.NewDevice(t.session),
		Notify:   func(e vhostuser.Event) error { return g.notify(t, e) },
		Keepsake: func() (*os.File, error) { return g.reserveFor(t) },
	}, nil
}

// claimLocked makes t the holder, unless another VM is.
func (g *admission) claimLocked(t *client) error {
	if g.holder == t {
		return nil
	}
	if g.holder != nil {
		return fmt.Errorf("%w (the attached one has pid %d)", errAttached, g.holder.pid)
	}
	// A reservation may be that of a migration's source, which has handed over.
	if vm, _ := g.registry.Holder(g.disk); t.pid == 0 || vm.PID() != t.pid {
		if err := g.reserved.check(); err != nil {
			return err
		}
	}
	return g.attachLocked(t, g.registry.Enter(g.disk, t.pid))
}

// attachLocked makes t the holder, unless the registry's verdict is against it.
func (g *admission) attachLocked(t *client, verdict error) error {
	if errors.Is(verdict, attachments.ErrOtherDisk) || errors.Is(verdict, attachments.ErrOtherVM) {
		return verdict
	}
	if verdict != nil {
		g.log.Warn("cannot record the VM, so nothing will guard its volume while the daemon is stopped", zap.Error(verdict))
	}
	g.holder, t.served = t, false
	return nil
}

func (g *admission) endWaitLocked(t *client) {
	if t.awaited {
		t.awaited = false
		g.migrator.Waiting(-1)
	}
}

func (g *admission) removeLocked(t *client) {
	g.endWaitLocked(t)
	g.clients = slices.DeleteFunc(g.clients, func(other *client) bool { return other == t })
	if g.holder == t {
		g.holder = nil
	}
}

// reserveFor reserves the volume if t holds it. One that only waits must not keep
// the holder from reconnecting.
func (g *admission) reserveFor(t *client) (*os.File, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.holder != t {
		return nil, nil
	}
	return g.reserved.take()
}

// whileUnused runs change unless a VM has the volume or waits for it. One that
// dials meanwhile is kept at the admission.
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
	waiting  bool                // a VM has lost its connection, and will be back
	waiter   attachments.Process // that VM
}

func (v *volume) usage() usage {
	if v.path.Stats().Attached {
		return usage{attached: true}
	}
	// A VM that hangs up leaves the data path, the registry and the endpoint in that
	// order. Looking in the reverse order never takes it for one that waits.
	connected := v.endpoint != nil && v.endpoint.server.Attached()
	vm, held := v.path.registry.Holder(v.path.disk)
	return usage{attached: held && connected, waiting: held && !connected, waiter: vm}
}
