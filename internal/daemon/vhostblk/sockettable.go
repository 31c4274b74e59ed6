package vhostblk

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/base/descriptors"
	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/base/ratelog"
	"vhost-dedup/internal/layout"
)

const (
	// returningDescriptors are kept free for each VM that has yet to come back
	// after a restart. They suffice for a disk with eight queues.
	returningDescriptors = 24
	// listenRetry separates the tries for volumes that have no socket.
	listenRetry = time.Second
	// startSockets listen before the daemon is ready, or as many as are not snapshots'.
	// The rest follow in the background, socketsPerStep at a time.
	startSockets   = 4096
	socketsPerStep = 64
	// maxNamesLogged bounds the list of those in the log.
	maxNamesLogged = 20
)

// Sockets decides which volumes listen. It refuses new volumes before their
// sockets would crowd out VMs. Those that the pool has anyway wait in a queue, and
// listen as soon as there is room.
type Sockets struct {
	group     layout.Group
	log       *zap.Logger
	volumeLog *zap.Logger // each server limits its own rate

	admitting atomic.Int32 // front ends, on all sockets
	starting  atomic.Bool  // the queue has yet to run out of room, or of sockets
	unserved  atomic.Int32 // the queue's length
	short     atomic.Pointer[shortage]

	// mu is taken after an attach.Volume's lock, and is not held while a server closes.
	mu        sync.Mutex
	dials     *dialWatcher   // set by ServeAwaited
	running   bool           // from Start to Stop
	listening map[string]int // by serial; a volume has two sockets while it is renamed
	reserved  int            // for volumes that are being made
	queue     []*Socket      // most wanted first; at most one for each socket
	returning []*Socket      // awaited ever since the start
	more      bool           // the last fill left both room and sockets
	retry     *time.Timer    // nil unless the queue has had to wait
}

// NewSockets opens none before ServeAwaited.
func NewSockets(group layout.Group, log *zap.Logger) *Sockets {
	return &Sockets{group: group, log: ratelog.New(log), volumeLog: log, listening: map[string]int{}}
}

// New returns a volume's socket, which does not listen yet.
func (t *Sockets) New(v Volume, info dedup.VolumeInfo, path string) *Socket {
	return &Socket{table: t, volume: v, name: info.Name, serial: info.Serial, path: path, snapshot: info.ReadOnly}
}

// Unserved counts the sockets that wait for room.
func (t *Sockets) Unserved() int { return int(t.unserved.Load()) }

// A shortage is the refusal under one limit, which a listing may repeat for most volumes.
type shortage struct {
	limit descriptors.Limit
	err   error
}

func (t *Sockets) shortage() error {
	last, limit := t.short.Load(), descriptors.Current()
	if last == nil || last.limit != limit {
		last = &shortage{limit, limit.Short()}
		t.short.Store(last)
	}
	return last.err
}

// ServeAwaited opens those of the sockets added so far that VMs wait for, so that
// they need not wait for the other volumes too. A shortage is no error.
func (t *Sockets) ServeAwaited() (err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.dials, err = newDialWatcher(); err != nil {
		return descriptors.Explain(err)
	}
	t.returning = slices.DeleteFunc(slices.Clone(t.queue), func(s *Socket) bool { return !s.volume.Awaited() })
	return t.openReturningLocked()
}

func (t *Sockets) openReturningLocked() (failure error) {
	for _, s := range t.returning {
		if !s.listens() && t.roomLocked(1, 0) > 0 {
			if failure = cmp.Or(failure, t.tryLocked(s)); s.listens() {
				t.dequeueLocked(s)
			}
		}
	}
	return failure
}

// Start follows ServeAwaited, and opens the other sockets, last those of snapshots.
// A shortage is no error.
func (t *Sockets) Start() error {
	t.mu.Lock()
	defer t.mu.Unlock()
	var awaited, writable, snapshots []*Socket
	for _, s := range t.queue {
		switch {
		case s.volume.Awaited():
			awaited = append(awaited, s)
		case s.snapshot:
			snapshots = append(snapshots, s)
		default:
			writable = append(writable, s)
		}
	}
	t.queue, t.running = slices.Concat(awaited, writable, snapshots), true
	t.starting.Store(true)
	return t.fillLocked(max(startSockets, len(awaited)+len(writable)))
}

func (t *Sockets) warnOfQueueLocked() {
	var names []string
	for _, s := range t.queue[:min(len(t.queue), maxNamesLogged)] {
		names = append(names, s.name)
	}
	t.log.Warn(`some volumes have no socket until there is room; "vhost-dedup volume list" shows them all`,
		zap.Int("count", len(t.queue)), zap.Strings("first", names), zap.Error(t.queue[0].WhyUnserved()))
}

// Stop opens no more sockets.
func (t *Sockets) Stop() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.queue = nil // or each that is closed would be searched for
	if t.running = false; t.retry != nil {
		t.retry.Stop()
	}
	if t.dials != nil {
		t.dials.close()
	}
}

// Reserve keeps room for n new volumes until release, or says why there is none.
func (t *Sockets) Reserve(n int) (release func(), err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.roomLocked(n, t.headroomLocked()) < n {
		return nil, fault.NoSpace.Errorf("there is no room for another volume's socket: %w", descriptors.Current().Short())
	}
	t.reserved += n
	return func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		t.reserved -= n
	}, nil
}

// headroomLocked is how many descriptors the VMs that are not back yet will need.
func (t *Sockets) headroomLocked() int {
	t.returning = slices.DeleteFunc(t.returning, func(s *Socket) bool { return !s.volume.Awaited() })
	return len(t.returning) * returningDescriptors
}

// roomLocked returns how many more sockets, up to most, leave headroom descriptors free.
func (t *Sockets) roomLocked(most, headroom int) int {
	most = min(most, descriptors.Current().Sockets()-len(t.listening)-t.reserved)
	if most <= 0 {
		return 0
	}
	taken := t.reserved + headroom
	return max(descriptors.New.Free(most+taken)-taken, 0)
}

// add opens a socket, or queues it. One for which there was a reservation, or whose
// volume listens under its former name, is opened.
func (t *Sockets) add(s *Socket) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.running && (t.listening[s.serial] > 0 || len(t.listening) < descriptors.Current().Sockets()) {
		return t.listenLocked(s)
	}
	t.queue = append(t.queue, s)
	t.retryLaterLocked()
	return nil
}

func (t *Sockets) listenLocked(s *Socket) error {
	if err := s.listen(t.group, t.dials); err != nil {
		return descriptors.Explain(err)
	}
	t.listening[s.serial]++
	return nil
}

// fillLocked opens as many of the queue's sockets as there is room for, up to most, and
// returns the first failure that is no shortage.
func (t *Sockets) fillLocked(most int) (failure error) {
	defer t.retryLaterLocked()
	headroom := t.headroomLocked()
	failure = t.openReturningLocked()
	room, opened := t.roomLocked(min(len(t.queue), most), headroom), 0
	var failed []*Socket
	for opened < room && opened+len(failed) < len(t.queue) {
		s := t.queue[opened+len(failed)]
		if failure = cmp.Or(failure, t.tryLocked(s)); s.listens() {
			opened++
		} else {
			failed = append(failed, s)
		}
	}
	clear(t.queue[:opened])
	t.queue = t.queue[opened:]
	copy(t.queue, failed)
	if t.more = opened == most && len(t.queue) > 0; !t.more && t.starting.Swap(false) && len(t.queue) > 0 && failure == nil {
		t.warnOfQueueLocked()
	}
	return failure
}

func (t *Sockets) dequeueLocked(s *Socket) {
	switch i := slices.Index(t.queue, s); {
	case i == 0:
		t.queue[0], t.queue = nil, t.queue[1:]
	case i > 0:
		t.queue = slices.Delete(t.queue, i, i+1)
	}
	t.unserved.Store(int32(len(t.queue)))
}

func (t *Sockets) tryLocked(s *Socket) error {
	err := t.listenLocked(s)
	if err == nil || errors.Is(err, descriptors.ErrShort) {
		s.failure.Store(nil)
		return nil
	}
	s.failure.Store(&err)
	return fmt.Errorf("volume %q: %w", s.name, err)
}

// retryLaterLocked polls, since nothing tells of a limit that is raised or a file that is closed.
func (t *Sockets) retryLaterLocked() {
	t.unserved.Store(int32(len(t.queue)))
	wait := listenRetry
	if t.more {
		wait = 0
	}
	switch {
	case !t.running || len(t.queue) == 0:
	case t.retry == nil:
		t.retry = time.AfterFunc(wait, t.refill)
	default:
		t.retry.Reset(wait)
	}
}

func (t *Sockets) refill() {
	t.mu.Lock()
	defer t.mu.Unlock()
	before := len(t.queue)
	if !t.running || before == 0 {
		t.starting.Store(false)
		return
	}
	if err := t.fillLocked(socketsPerStep); err != nil {
		t.log.Warn("cannot open a volume's socket, and will try again", zap.Error(err))
	}
	if left := len(t.queue); left < before && !t.more {
		t.log.Info("more volumes have sockets", zap.Int("with", len(t.listening)), zap.Int("without", left))
	}
}

// remove closes a socket, and gives its place to the next in the queue.
func (t *Sockets) remove(s *Socket) error {
	t.mu.Lock()
	t.returning = slices.DeleteFunc(t.returning, func(other *Socket) bool { return other == s })
	listens := s.listens()
	if !listens {
		t.dequeueLocked(s)
	}
	t.mu.Unlock()
	if !listens {
		return nil
	}
	err := s.close()
	t.mu.Lock()
	if t.listening[s.serial]--; t.listening[s.serial] <= 0 {
		delete(t.listening, s.serial)
	}
	t.mu.Unlock()
	t.refill()
	return err
}
