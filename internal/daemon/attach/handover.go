package attach

import (
	"errors"
	"fmt"

	"go.uber.org/zap"

	"vhost-dedup/internal/daemon/attach/attachments"
	"vhost-dedup/internal/daemon/attach/handover"
)

// A volume passes from a VM that lives to another only if the holder's requests have
// drained, and the other starts at that very point. It is then the same guest in a new
// process. A guest that boots starts elsewhere, so it gets nothing from a holder that
// is paused or rebooting. The point and the holder are on disk before either client is
// answered, so the next daemon judges alike.

const (
	unfinishedAdvice = "this VM continues one whose disk was not seen to stop, as when a migration ends while the daemon is away; " +
		"its memory may lack what the disk last gave it, so end this QEMU and resume the source"
	staleAdvice = "the volume has changed since this VM was saved, or the daemon did not see the save; " +
		"unless the volume holds what it did then, end the VM now and boot it afresh, or it will damage its filesystems"
)

// A Position is where a VM starts or stops. Any other client gives the zero value.
type Position struct {
	At          handover.Point
	Logging     bool // it has dirty logging on, as in a migration
	Reconnected bool // this very process has started on an earlier connection
}

// Start lets the client's requests through until Stop. It has the volume on this host
// first, which may wait for another.
func (c *Client) Start(p Position) error {
	v := c.volume
	// This precedes the arrival of another host's content, which the member would take for its own.
	if member, kept := v.keptForMember(); kept && c.peer.VM {
		return errHeldByMember(member)
	}
	if err := v.beginStart(c, p); err != nil {
		return err
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	if err := v.startLocked(c, p); err != nil {
		v.owner.End()
		return err
	}
	v.owner.Running(p.Logging) // first, so that the reconciler sees no idle moment
	v.endWaitLocked(c)
	return nil
}

func (v *Volume) startLocked(c *Client, p Position) error {
	// Without the state, a guest that sends no flushes could be resumed with a write-back cache.
	if err := v.loadStateLocked(); err != nil {
		return err
	}
	if refusal := v.claimLocked(c); refusal != nil {
		if err := v.takeOverLocked(c, p, refusal); err != nil {
			return err
		}
	}
	if !c.served && p.At.Used {
		if err := v.resumeLocked(c, p); err != nil {
			return err
		}
	}
	c.started, c.served = true, true
	c.changes, _ = v.meter.changes()
	c.found = *v.state
	c.running.Store(true)
	v.warnOfState(v.state.Start())
	return nil
}

// takeOverLocked makes c the holder in place of another, or returns the refusal.
func (v *Volume) takeOverLocked(c *Client, p Position, refusal error) error {
	h, pid := v.holder, c.peer.PID
	_, kept := v.keptForMember()
	switch {
	case errors.Is(refusal, attachments.ErrOtherDisk), kept, h != nil && (h.running.Load() || !h.peer.VM):
		return refusal
	case v.state.EndsAt(p.At):
	case p.Reconnected && h != nil && !h.served && (h.peer.PID == pid || h.peer.PID == 0 || pid == 0):
		// After a restart, a target that the registry cannot tell from its source dialled first.
	case p.At.Used && v.state.Open:
		return fmt.Errorf("%s (%w)", unfinishedAdvice, refusal)
	default:
		return refusal
	}
	if err := v.holdLocked(c, v.host.registry.Pass(v.disk, pid)); err != nil {
		return err
	}
	v.log.Info("the VM has moved to another process", zap.Int("pid", pid))
	return nil
}

// resumeLocked prepares for a guest that has used the volume before.
func (v *Volume) resumeLocked(c *Client, p Position) error {
	stop, current := v.state.Find(p.At)
	switch {
	case stop.WriteThrough: // that guest sends no flushes, whatever was chosen since
		return v.device.SetWriteThrough(true)
	case !current && !(p.Reconnected && v.state.Open): //nolint:staticcheck // reads as the exception that it is
		v.log.Warn(staleAdvice, zap.Int("pid", c.peer.PID))
	}
	return nil
}

// SetLogging says that a VM which is running has switched dirty logging.
func (c *Client) SetLogging(on bool) {
	c.volume.log.Info("the VM has switched dirty logging", zap.Bool("on", on), zap.Int("pid", c.peer.PID))
	c.volume.owner.Running(on)
}

// Stop follows a Start, once the client's requests are complete. It stays the holder.
func (c *Client) Stop(p Position) {
	c.volume.mu.Lock()
	defer c.volume.mu.Unlock()
	c.volume.stopLocked(c, p)
}

func (v *Volume) stopLocked(c *Client, p Position) {
	if c.running.Store(false); p.Logging {
		v.state.Leave()
		v.PauseBackground()
	}
	changes, _ := v.meter.changes()
	if changed := changes != c.changes; !c.peer.VM && !changed {
		v.warnOfState(v.state.Restore(c.found)) // a saved VM is as current as it was
	} else {
		// A device that was never used identifies no guest, and only a migration vouches for it.
		stop := handover.Stop{At: p.At, WriteThrough: v.device.WriteThrough()}
		v.warnOfState(v.state.Stop(stop, changed, p.At.Used || p.Logging))
	}
	v.owner.End()
	v.owner.Stopped(p.Logging)
}

// Leave is the client's last call, and stops it if it is running. A VM that has not
// hung up by itself keeps its hold, since it will dial again.
func (c *Client) Leave(p Position, hungUp bool) {
	v := c.volume
	v.mu.Lock()
	defer v.mu.Unlock()
	defer v.connected.Add(-1)
	held, wasRunning := v.holder == c, c.running.Load()
	if wasRunning {
		v.stopLocked(c, p)
	}
	v.removeLocked(c)
	if !held {
		return
	}
	if hungUp {
		v.host.registry.Leave(v.disk, c.peer.PID)
	}
	// The source of a paused VM may go before the target starts. The volume is
	// not free then, nor when its holder has already dialled again.
	for _, next := range v.clients {
		if (!wasRunning || next.peer.PID == c.peer.PID) && v.claimLocked(next) == nil {
			return
		}
	}
}

func (v *Volume) loadStateLocked() error {
	fault, err := v.state.Load()
	if fault != nil {
		v.host.options.Pool.NoteMended(fault)
	}
	return err
}

func (v *Volume) warnOfState(err error) {
	if err != nil {
		v.log.Warn("cannot record where the VM is, so a restart of the daemon would fail its migration", zap.Error(err))
	}
}
