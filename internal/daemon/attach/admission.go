package attach

import (
	"errors"
	"fmt"
	"slices"
	"sync/atomic"

	"go.uber.org/zap"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/daemon/attach/attachments"
	"vhost-dedup/internal/daemon/attach/handover"
)

// One client holds a volume, from when it connects until it hangs up or ends, and only
// its requests are served. Other VMs may connect and wait, as the target of a migration
// does. handover.go says when the volume passes to one of them.

// maxClients is how many may be connected before only the holder is let in.
const maxClients = 4

// ErrHeld refuses a client while another holds the volume.
var ErrHeld = errors.New("another VM is attached; stop that VM first, or give this one a clone")

// A Peer is who asks for a volume.
type Peer struct {
	PID int // 0 if it is unknown
	// VM says that the peer keeps its hold when it loses its connection, and may pass it
	// to another process in a migration. Any other peer holds the volume for exactly as
	// long as it is connected, unless it comes through Join.
	VM bool
}

// A Client is a peer that is connected. One goroutine at a time may call its methods,
// but for NewQueue.
type Client struct {
	volume *Volume
	peer   Peer
	cache  dedup.Cache
	queue  *Queue

	running atomic.Bool // from Start to Stop, so it is the holder; changes under volume.mu

	// These require volume.mu.
	started bool           // it has run
	awaited bool           // it may be a migration's target, and has yet to start
	served  bool           // it has run since it last came by the volume
	changes int64          // the meter's count when it started
	found   handover.State // as it was then
}

// Admit lets a peer in, unless it can have no business here. Its reads try the cache
// first, which may be nil. The caller must close the client's queues, and then call Leave.
func (v *Volume) Admit(peer Peer, cache dedup.Cache) (_ *Client, err error) {
	v.AwaitLeavers()
	v.connected.Add(1)
	defer func() {
		if err != nil {
			v.connected.Add(-1)
		}
	}()
	vm, held := v.Holder()
	returns, boots := held && !vm.IsMember() && vm.PID() == peer.PID, attachments.BootsAfresh(peer.PID)
	if !peer.VM {
		returns, boots = v.Awaits(peer.PID), true
	}
	if boots && !returns {
		if err := v.checkBoot(); err != nil {
			return nil, err
		}
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.closed != nil {
		return nil, v.closed
	}
	c := &Client{volume: v, peer: peer, cache: cache}
	// A QEMU that is refused now exits with an error. Later, its guest would hang.
	err = v.claimLocked(c)
	if err != nil && (errors.Is(err, attachments.ErrOtherDisk) || len(v.clients) >= maxClients || boots) {
		return nil, err
	}
	if c.queue, err = c.NewQueue(); err != nil {
		v.removeLocked(c)
		return nil, err
	}
	v.clients = append(v.clients, c)
	if c.awaited = !boots && !returns; c.awaited {
		v.owner.Waiting(1)
	}
	return c, nil
}

// Queue returns the one that the client was admitted with.
func (c *Client) Queue() *Queue { return c.queue }

// Claim makes the client the holder, unless another is. It precedes a change to the
// device's settings by a client that is not running.
func (c *Client) Claim() error {
	c.volume.mu.Lock()
	defer c.volume.mu.Unlock()
	return c.volume.claimLocked(c)
}

func (v *Volume) claimLocked(c *Client) error {
	if v.holder == c {
		return nil
	}
	if member, kept := v.keptForMember(); kept && c.peer.VM {
		return errHeldByMember(member)
	}
	if v.holder != nil && !v.holder.peer.VM {
		return errHeldByMember(attachments.Identify(v.holder.peer.PID).AsMember())
	}
	if v.holder != nil {
		return fmt.Errorf("%w (the attached one has pid %d)", ErrHeld, v.holder.peer.PID)
	}
	vm, held := v.Holder()
	if held && !c.peer.VM && !v.Awaits(c.peer.PID) {
		return fmt.Errorf("%w (%v)", attachments.ErrOtherVM, vm)
	}
	// A reservation may be that of a migration's source, which has handed over.
	if c.peer.PID == 0 || vm.PID() != c.peer.PID {
		if err := v.reservation().check(); err != nil {
			return err
		}
	}
	if !c.peer.VM {
		return v.holdLocked(c, nil)
	}
	return v.holdLocked(c, v.host.registry.Enter(v.disk, c.peer.PID))
}

// holdLocked makes c the holder, unless the registry's answer is against it.
func (v *Volume) holdLocked(c *Client, answer error) error {
	if errors.Is(answer, attachments.ErrOtherDisk) || errors.Is(answer, attachments.ErrOtherVM) {
		return answer
	}
	if answer != nil {
		v.log.Warn("cannot record the VM, so nothing will guard its volume while the daemon is stopped", zap.Error(answer))
	}
	v.holder, c.served = c, false
	v.plainHolder.Store(!c.peer.VM)
	return nil
}

func (v *Volume) endWaitLocked(c *Client) {
	if c.awaited {
		c.awaited = false
		v.owner.Waiting(-1)
	}
}

func (v *Volume) removeLocked(c *Client) {
	v.endWaitLocked(c)
	v.clients = slices.DeleteFunc(v.clients, func(other *Client) bool { return other == c })
	if v.holder == c {
		v.holder = nil
		v.plainHolder.Store(false)
	}
}

// Holder returns the VM that holds the volume, or else a member, whether or not it is connected.
func (v *Volume) Holder() (vm attachments.Process, held bool) { return v.host.registry.Holder(v.disk) }

// RefusesAVM reports whether some VM holds an earlier volume of this name, and so would be refused.
func (v *Volume) RefusesAVM() bool { return v.host.registry.Refuses(v.disk) }

// Usage says how clients stand to a volume.
type Usage struct {
	Attached bool
	Waiting  bool                // a VM or a member has lost its connection, and will be back
	Waiter   attachments.Process // that one
}

// User names who is attached, in a sentence.
func (v *Volume) User() string {
	if members := v.Members(); len(members) > 0 {
		return attachments.Identify(members[0]).AsMember().Describe()
	}
	return "a VM"
}

// Usage never waits for a client or a command.
func (v *Volume) Usage() Usage {
	if v.meter.queues.Load() > 0 || v.plainHolder.Load() {
		return Usage{Attached: true}
	}
	// A VM that hangs up leaves its queues, the registry and the count in that order.
	// Looking in the reverse order never takes it for one that waits.
	connected := v.connected.Load() > 0
	vm, held := v.Holder()
	return Usage{Attached: held && connected, Waiting: held && !connected, Waiter: vm}
}
