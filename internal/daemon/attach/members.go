package attach

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"go.uber.org/zap"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/daemon/attach/attachments"
)

// NBD's connections come one by one, from any number of processes, and have no point at
// which they stop. Each is a member of the volume's group, which is one plain client.
//
//   - A writable volume's group is its holder. Tools share it, and a VM has it alone.
//   - A snapshot's group holds nothing, so it neither keeps a VM out nor is kept out.
//   - Any member may dial again after a restart, and go on as if nothing had happened. So
//     its process keeps its hold until it hangs up or ends, as a VM's does.

// An Applicant is a connection that would be a Member.
type Applicant struct {
	PID int // 0 if it is unknown
	// Alone says that no other process may have the volume beside it.
	Alone bool
	// HungUp reports whether it is about to leave. Any goroutine may call it, at any time.
	HungUp func() bool
}

// A Member is a connection that has joined. One goroutine at a time may use it.
type Member struct {
	Applicant
	volume *Volume
	queue  *Queue
	left   chan struct{}
}

type group struct {
	mu      sync.Mutex // comes before Volume.mu, and is held while the first member waits for a store
	client  *Client    // nil without members
	members atomic.Pointer[[]*Member]
}

func (g *group) list() []*Member {
	if members := g.members.Load(); members != nil {
		return *members
	}
	return nil
}

// Join lets a connection's requests through until Leave. Its reads try the cache first,
// which may be nil, and must be the same for all.
func (v *Volume) Join(a Applicant, cache dedup.Cache) (*Member, error) {
	v.AwaitLeavers()
	g := &v.group
	g.mu.Lock()
	defer g.mu.Unlock()
	members := g.list()
	for _, other := range members {
		if !v.snapshot && (a.Alone || other.Alone) && (a.PID != other.PID || a.PID == 0) {
			return nil, v.inUse(attachments.Identify(other.PID).AsMember())
		}
	}
	m := &Member{Applicant: a, volume: v, left: make(chan struct{})}
	var err error
	if g.client == nil {
		g.client, err = v.admitGroup(a.PID, cache)
		if err == nil {
			m.queue = g.client.Queue()
		}
	} else if err = v.CheckCurrent(v.working); err == nil { // the fence stops only changes
		m.queue, err = g.client.NewQueue()
	}
	if err != nil {
		return nil, v.explainRefusal(err)
	}
	g.members.Store(new(append(slices.Clip(members), m)))
	returns := v.Awaits(a.PID)
	if err = v.recordMember(a.PID); err == nil && !g.client.running.Load() {
		err = g.client.Start(Position{Reconnected: returns})
	}
	if err != nil {
		m.queue.Close()
		m.leaveLocked(!returns)
		return nil, v.explainRefusal(err)
	}
	return m, nil
}

func (v *Volume) admitGroup(pid int, cache dedup.Cache) (c *Client, err error) {
	if !v.snapshot {
		return v.Admit(Peer{PID: pid}, cache)
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.closed != nil {
		return nil, v.closed
	}
	c = &Client{volume: v, cache: cache}
	if c.queue, err = c.NewQueue(); err != nil {
		return nil, err
	}
	c.running.Store(true)
	v.connected.Add(1)
	return c, nil
}

func (v *Volume) recordMember(pid int) error {
	err := v.host.registry.Join(v.disk, pid)
	if err != nil && !errors.Is(err, attachments.ErrOtherDisk) {
		v.log.Warn("cannot record the NBD client, so nothing will guard its volume while the daemon is stopped", zap.Error(err))
		return nil
	}
	return err
}

// explainRefusal replaces the advice that is meant for a second VM.
func (v *Volume) explainRefusal(err error) error {
	if errors.Is(err, ErrHeld) || errors.Is(err, attachments.ErrOtherVM) || errors.Is(err, errReserved) {
		holder, _ := v.Holder()
		return v.inUse(holder)
	}
	return err
}

func (v *Volume) inUse(by attachments.Process) error {
	return fault.Conflict.Errorf(`volume %q is in use by %s; to read it meanwhile, run "vhost-dedup volume snapshot %[1]s NAME" and open that`, v.disk.Name, by.Describe())
}

// Queue is the member's own. A flush on it covers the writes that all members have completed.
func (m *Member) Queue() *Queue { return m.queue }

// Leave follows the closing of the queue. A process that has not hung up by itself keeps its hold.
func (m *Member) Leave(hungUp bool) {
	g := &m.volume.group
	g.mu.Lock()
	defer g.mu.Unlock()
	m.leaveLocked(hungUp)
}

func (m *Member) leaveLocked(hungUp bool) {
	v, g := m.volume, &m.volume.group
	rest := slices.DeleteFunc(slices.Clone(g.list()), func(other *Member) bool { return other == m })
	if hungUp && !slices.ContainsFunc(rest, func(other *Member) bool { return other.PID == m.PID }) {
		v.host.registry.LeaveGroup(v.disk, m.PID)
	}
	if len(rest) == 0 {
		if v.snapshot {
			v.connected.Add(-1)
		} else {
			g.client.Leave(Position{}, false)
		}
		g.client = nil
	}
	g.members.Store(&rest)
	close(m.left)
}

// AwaitLeavers waits for the members that have hung up. So a command that follows a tool
// finds the volume free, and no write of a dead connection overtakes one of its successor.
func (v *Volume) AwaitLeavers() {
	for _, m := range v.group.list() {
		if m.HungUp() {
			<-m.left
		}
	}
}

// Members returns the pid of each connection, oldest first. It never waits.
func (v *Volume) Members() (pids []int) {
	for _, m := range v.group.list() {
		pids = append(pids, m.PID)
	}
	return pids
}

// errHeldByMember refuses a VM.
func errHeldByMember(member attachments.Process) error {
	return heldError{fmt.Errorf("%s has the volume; end that, or let it read a snapshot instead, or give this VM a clone", member.Describe())}
}

// A heldError is ErrHeld in other words.
type heldError struct{ error }

func (heldError) Is(target error) bool { return target == ErrHeld }

// Awaits reports whether the process is a member, connected or not.
func (v *Volume) Awaits(pid int) bool { return v.host.registry.IsMember(v.disk, pid) }

// keptForMember returns a member that a VM must leave the volume to, connected or not.
func (v *Volume) keptForMember() (member attachments.Process, kept bool) {
	member, kept = v.Holder()
	return member, kept && member.IsMember() && !v.snapshot
}
