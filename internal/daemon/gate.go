package daemon

import (
	"errors"
	"sync"

	"go.uber.org/zap"

	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/daemon/datapath"
	"vhost-dedup/internal/daemon/roster"
)

// A gate is a volume's data path, opened only to VMs that the roster lets in.
type gate struct {
	*datapath.Path
	roster *roster.Roster
	disk   roster.Disk

	// watched is closed once verdict is about the front end that is connected.
	// An endpoint takes front ends from before it can be watched.
	watched chan struct{}
	mu      sync.Mutex
	verdict error
	closed  error // to all, for good
}

// keep makes the gate judge the front ends of e.
func (g *gate) keep(e *endpoint, log *zap.Logger) {
	defer close(g.watched)
	e.watch(func(pid int, attached bool) {
		if !attached {
			g.roster.Leave(g.disk, pid)
			return
		}
		err := g.roster.Enter(g.disk, pid)
		if err != nil && !errors.Is(err, roster.ErrOtherDisk) && !errors.Is(err, roster.ErrOtherVM) {
			log.Warn("cannot record the VM, so nothing will guard its volume while the daemon is stopped", zap.Error(err))
			err = nil
		}
		g.mu.Lock()
		defer g.mu.Unlock()
		g.verdict = err
	})
}

// Open returns the back end for the front end that was just admitted.
func (g *gate) Open() (*datapath.Session, error) {
	<-g.watched
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.verdict != nil {
		return nil, g.verdict
	}
	if g.closed != nil {
		return nil, g.closed
	}
	return g.Path.Open()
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
