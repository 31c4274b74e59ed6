package daemon

import (
	"errors"
	"fmt"

	"go.uber.org/zap"

	"vhost-dedup/internal/daemon/attach/attachments"
	"vhost-dedup/internal/daemon/attach/handover"
	"vhost-dedup/vhostuser"
)

// A volume passes from a VM that lives to another only if the holder's rings have
// drained, and the other's start at that very point. It is then the same guest in
// a new process. A guest that boots starts elsewhere, so it gets nothing from a
// holder that is paused or rebooting. The point and the holder are on disk before
// either front end is answered, so the next daemon judges alike.

const (
	unfinishedAdvice = "this VM continues one whose disk was not seen to stop, as when a migration ends while the daemon is away; " +
		"its memory may lack what the disk last gave it, so end this QEMU and resume the source"
	staleAdvice = "the volume has changed since this VM was saved, or the daemon did not see the save; " +
		"unless the volume holds what it did then, end the VM now and boot it afresh, or it will damage its filesystems"
)

// notify takes the events of a front end.
func (g *admission) notify(t *client, e vhostuser.Event) error {
	if e.Kind == vhostuser.Starting {
		return g.start(t, e)
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	switch e.Kind {
	case vhostuser.Configuring:
		return g.claimLocked(t)
	case vhostuser.LoggingChanged:
		g.log.Info("the VM has switched dirty logging", zap.Bool("on", e.Logging), zap.Int("pid", t.pid))
		g.migrator.Running(e.Logging)
	case vhostuser.Drained:
		g.stopLocked(t, e)
	case vhostuser.HungUp, vhostuser.Dropped:
		g.leaveLocked(t, e)
	}
	return nil
}

// start has the volume on this host first, which may wait for another.
func (g *admission) start(t *client, e vhostuser.Event) error {
	if err := g.migrator.beginStart(t, e); err != nil {
		return err
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	if err := g.startLocked(t, e); err != nil {
		g.migrator.End()
		return err
	}
	g.migrator.Running(e.Logging) // first, so that the reconciler sees no idle moment
	g.endWaitLocked(t)
	return nil
}

func (g *admission) startLocked(t *client, e vhostuser.Event) error {
	if refusal := g.claimLocked(t); refusal != nil {
		if err := g.takeOverLocked(t, e, refusal); err != nil {
			return err
		}
	}
	if !t.served && e.At.Used {
		if err := g.resumeLocked(t, e); err != nil {
			return err
		}
	}
	t.started, t.served, t.running, t.changes = true, true, true, g.changes()
	t.session.Lend()
	g.warnOfHandover(g.state.Start())
	return nil
}

// takeOverLocked makes t the holder in place of another, or returns the refusal.
func (g *admission) takeOverLocked(t *client, e vhostuser.Event, refusal error) error {
	h := g.holder
	switch {
	case errors.Is(refusal, attachments.ErrOtherDisk), h != nil && h.running:
		return refusal
	case g.state.EndsAt(e.At):
	case e.Reconnected && h != nil && !h.served && (h.pid == t.pid || h.pid == 0 || t.pid == 0):
		// After a restart, a target that the registry cannot tell from its source dialled first.
	case e.At.Used && g.state.Open:
		return fmt.Errorf("%s (%w)", unfinishedAdvice, refusal)
	default:
		return refusal
	}
	if err := g.attachLocked(t, g.registry.Pass(g.disk, t.pid)); err != nil {
		return err
	}
	g.log.Info("the VM has moved to another process", zap.Int("pid", t.pid))
	return nil
}

// resumeLocked prepares for a guest that has used the volume before.
func (g *admission) resumeLocked(t *client, e vhostuser.Event) error {
	stop, current := g.state.Find(e.At)
	switch {
	case stop.WriteThrough: // that guest sends no flushes, whatever was chosen since
		return g.device.SetWriteThrough(true)
	case !current && !(e.Reconnected && g.state.Open): //nolint:staticcheck // reads as the exception that it is
		g.log.Warn(staleAdvice, zap.Int("pid", t.pid))
	}
	return nil
}

func (g *admission) stopLocked(t *client, e vhostuser.Event) {
	if t.running = false; e.Logging {
		g.state.Leave()
		g.migrator.hush()
	}
	// Rings that were never used identify no guest, and only a migration vouches for them.
	stop := handover.Stop{At: e.At, WriteThrough: g.device.WriteThrough()}
	g.warnOfHandover(g.state.Stop(stop, g.changes() != t.changes, e.At.Used || e.Logging))
	g.migrator.End()
	g.migrator.Stopped(e.Logging)
}

func (g *admission) leaveLocked(t *client, e vhostuser.Event) {
	held, wasRunning := g.holder == t, t.running
	if wasRunning {
		g.stopLocked(t, e)
	}
	g.removeLocked(t)
	if !held {
		return
	}
	if e.Kind == vhostuser.HungUp {
		g.registry.Leave(g.disk, t.pid)
	}
	// The source of a paused VM may go before the target starts. The volume is
	// not free then, nor when its holder has already dialled again.
	for _, next := range g.clients {
		if (!wasRunning || next.pid == t.pid) && g.claimLocked(next) == nil {
			return
		}
	}
}

// changes counts the requests that may have changed the volume.
func (g *admission) changes() int64 {
	stats := g.Stats()
	return stats.Writes.Latency.Count() + stats.Discards.Latency.Count()
}

func (g *admission) warnOfHandover(err error) {
	if err != nil {
		g.log.Warn("cannot record where the VM is, so a restart of the daemon would fail its migration", zap.Error(err))
	}
}

// outdateSaves precedes a command's change to the volume's content.
func (g *admission) outdateSaves() error {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.state.Erase()
}
