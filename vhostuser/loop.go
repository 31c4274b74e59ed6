package vhostuser

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"slices"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"vhost-dedup/virtio"
)

// Tags of epoll events. A kick's tag is its ring's index.
const (
	tagWake   = -1
	tagDevice = -2
)

// A loop is an event loop of one connection. Only start, do and stop may be
// called from outside it.
type loop struct {
	device virtio.Device
	drop   func(cause error) // asks for the connection to end

	epoll, wake int
	events      [64]unix.EpollEvent
	spinner     spinner
	slice       timeSlice
	meter       meter
	interrupter *interrupter

	running []*ring

	alarms          [alarmKinds]alarm
	firstRingKicked func() // called when that has woken the loop
	worked          func() // if set, called now and then while the loop has work

	command  atomic.Pointer[func()]
	finished chan struct{} // receives after each command
	stopping bool
	exited   chan struct{}
}

func newLoop(device virtio.Device, drop func(error)) (*loop, error) {
	l := &loop{device: device, drop: drop, finished: make(chan struct{}), exited: make(chan struct{})}
	var err error
	if l.epoll, err = unix.EpollCreate1(unix.EPOLL_CLOEXEC); err != nil {
		return nil, os.NewSyscallError("epoll_create1", err)
	}
	if l.wake, err = unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK); err != nil {
		_ = unix.Close(l.epoll)
		return nil, os.NewSyscallError("eventfd", err)
	}
	err = l.watch(l.wake, unix.EPOLLET, tagWake)
	for _, fd := range device.WaitFDs() {
		err = errors.Join(err, l.watch(fd, 0, tagDevice))
	}
	if err != nil {
		l.closeDescriptors()
		return nil, err
	}
	return l, nil
}

func (l *loop) watch(fd int, mode uint32, tag int32) error {
	event := unix.EpollEvent{Events: unix.EPOLLIN | mode, Fd: tag}
	return os.NewSyscallError("epoll_ctl", unix.EpollCtl(l.epoll, unix.EPOLL_CTL_ADD, fd, &event))
}

func (l *loop) closeDescriptors() {
	_ = unix.Close(l.epoll)
	_ = unix.Close(l.wake)
}

// start starts the loop's goroutine, which stop ends.
func (l *loop) start() {
	go func() {
		defer close(l.exited)
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		l.interrupter = newInterrupter(l.wake, l.drop)
		defer l.interrupter.close()

		for !l.stopping {
			if f := l.command.Load(); f != nil {
				l.command.Store(nil)
				(*f)()
				l.finished <- struct{}{}
				continue
			}
			l.step()
			l.checkAlarms()
		}
	}()
}

// do runs f on the loop, and waits for it. It has one caller at a time.
func (l *loop) do(f func()) {
	l.command.Store(&f)
	signal(l.wake)
	<-l.finished
}

// stop runs last on the loop, and ends it.
func (l *loop) stop(last func()) {
	l.do(func() {
		last()
		l.stopping = true
	})
	<-l.exited
	l.closeDescriptors()
}

// step makes one pass, and then spins or sleeps if that found nothing to do.
func (l *loop) step() {
	switch {
	case l.pass():
		l.foundWork()
	case !l.spinner.spin(isBusy(l.running)):
		l.sleep()
	}
}

func (l *loop) foundWork() {
	l.spinner.foundWork()
	l.slice.notePass()
	if l.meter.passes++; l.meter.passes%reviewAfter == 0 && l.worked != nil {
		l.worked()
	}
}

// pass polls the device and publishes its results. It reports whether the
// device did any work.
func (l *loop) pass() bool {
	worked := l.device.Poll()
	l.publish()
	return worked
}

func (l *loop) publish() {
	for _, r := range l.running {
		interrupt, err := r.queue.Publish()
		if interrupt {
			l.interrupter.send(r.call)
		}
		if err != nil {
			l.drop(fmt.Errorf("ring %d: %w", r.index, err))
		}
	}
}

func isBusy(rings []*ring) bool {
	return slices.ContainsFunc(rings, func(r *ring) bool { return r.queue.Outstanding() > 0 })
}

// sleep blocks until a kick, the device, a command or an alarm needs the loop.
func (l *loop) sleep() {
	for _, r := range l.running {
		r.queue.RequestKicks()
	}
	// This pass finds requests that arrived while kicks were still suppressed.
	if l.pass() {
		l.foundWork()
	} else if l.device.Park() {
		l.wait()
	}
	for _, r := range l.running {
		r.queue.SuppressKicks()
	}
}

func (l *loop) wait() {
	l.publish() // what Park may have completed
	n, err := unix.EpollWait(l.epoll, l.events[:], l.millisecondsToAlarm())
	if err != nil && !errors.Is(err, unix.EINTR) {
		l.drop(os.NewSyscallError("epoll_wait", err))
	}
	if slices.ContainsFunc(l.events[:max(n, 0)], func(e unix.EpollEvent) bool { return e.Fd == 0 }) {
		l.firstRingKicked()
	}
}

func (l *loop) startRing(r *ring, queue *virtio.Queue) {
	r.queue = queue
	l.running = append(l.running, r)
	l.device.SetQueue(r.index, queue)
	// A predecessor may have died between publishing and interrupting.
	l.interrupter.send(r.call)
}

// stopRings has what was fetched from the given rings completed or given back, and
// leaves them alone from then on. Other rings are served meanwhile.
func (l *loop) stopRings(rings ...*ring) {
	rings = slices.DeleteFunc(slices.Clone(rings), func(r *ring) bool { return r.queue == nil })
	for _, r := range rings {
		r.queue.Pause()
	}
	for isBusy(rings) {
		l.step()
	}
	l.publish()
	for _, r := range rings {
		l.device.SetQueue(r.index, nil)
		r.queue.RequestKicks()
		r.base, r.queue = r.queue.Next(), nil
	}
	l.running = slices.DeleteFunc(l.running, func(r *ring) bool { return r.queue == nil })
}

// setKick replaces a ring's kick descriptor, which only a stopped ring may lack.
func (l *loop) setKick(r *ring, kick *descriptor) {
	if r.kick != nil {
		l.ignoreKick(r) // closing is not enough, as the front end keeps the file open
		r.kick.close()
	}
	r.kick, r.blindKicks = kick, 0
}

// watchKick wakes the loop for each kick. Edge triggering spares the read
// that would reset the eventfd, and with it any chance of blocking there.
func (l *loop) watchKick(r *ring) error {
	return l.watch(r.kick.fd, unix.EPOLLET, int32(r.index))
}

func (l *loop) ignoreKick(r *ring) { _ = unix.EpollCtl(l.epoll, unix.EPOLL_CTL_DEL, r.kick.fd, nil) }

// setCall replaces a ring's call descriptor; nil means no interrupts.
func (l *loop) setCall(r *ring, call *descriptor) {
	l.interrupter.retire(r.call)
	r.call = call
	if r.queue != nil {
		l.interrupter.send(call) // in case the old descriptor swallowed one
	}
}
