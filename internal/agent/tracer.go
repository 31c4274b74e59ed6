package agent

import (
	"errors"
	"fmt"
	"sync/atomic"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// tracer owns the kernel objects that fill a ring with page cache events.
type tracer struct {
	ring     ring
	ringMap  *ebpf.Map
	stopFD   int // an eventfd that ends wait
	mappings [][]byte

	tracepoints []tracepoint
	programs    []*ebpf.Program
	handles     []int // the perf events that they hang on
}

func startTracer(tracepoints []tracepoint) (*tracer, error) {
	t := &tracer{tracepoints: tracepoints}
	if err := t.start(); err != nil {
		t.close()
		return nil, fmt.Errorf("%w; the agent needs root, and Linux 5.12 or later with CONFIG_BPF_EVENTS", err)
	}
	return t, nil
}

func (t *tracer) start() (err error) {
	if t.stopFD, err = unix.Eventfd(0, unix.EFD_CLOEXEC); err != nil {
		return fmt.Errorf("create an eventfd: %w", err)
	}
	if err := t.createRing(); err != nil {
		return fmt.Errorf("create the event ring: %w", err)
	}
	return t.resume()
}

// resume starts the events, unless they flow already.
func (t *tracer) resume() error {
	for _, point := range t.tracepoints[len(t.handles):] {
		if err := t.attach(point); err != nil {
			return fmt.Errorf("trace %s: %w", point.name, err)
		}
	}
	return nil
}

// pause ends them, and leaves nothing of ours in the kernel's paths.
func (t *tracer) pause() {
	for _, handle := range t.handles {
		_ = unix.Close(handle)
	}
	for _, program := range t.programs {
		_ = program.Close()
	}
	t.handles, t.programs = nil, nil
}

// createRing maps the ring itself, since the library's reader cannot tell that
// events were dropped.
func (t *tracer) createRing() (err error) {
	if t.ringMap, err = ebpf.NewMap(&ebpf.MapSpec{Name: objectName, Type: ebpf.RingBuf, MaxEntries: ringSize}); err != nil {
		return err
	}
	consumer, err := unix.Mmap(t.ringMap.FD(), 0, pageSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return err
	}
	t.mappings = append(t.mappings, consumer)
	// The kernel offers the data twice in a row; one page of the repeat will do.
	producer, err := unix.Mmap(t.ringMap.FD(), int64(pageSize), pageSize+ringSize+pageSize, unix.PROT_READ, unix.MAP_SHARED)
	if err != nil {
		return err
	}
	t.mappings = append(t.mappings, producer)
	t.ring = ring{
		consumer: (*atomic.Uint64)(unsafe.Pointer(&consumer[0])),
		producer: (*atomic.Uint64)(unsafe.Pointer(&producer[0])),
		data:     producer[pageSize:],
	}
	return nil
}

// attach runs a program on every firing of point. The perf event is only the
// handle that the program hangs on: it stays disabled and so records nothing,
// and although it names CPU 0, the program runs on every CPU. The library's own
// way to attach would need tracefs to be mounted where all can see it.
func (t *tracer) attach(point tracepoint) error {
	program, err := loadProgram(point, t.ringMap)
	if err != nil {
		return err
	}
	t.programs = append(t.programs, program)
	attr := unix.PerfEventAttr{Type: unix.PERF_TYPE_TRACEPOINT, Config: point.id, Bits: unix.PerfBitDisabled}
	attr.Size = uint32(unsafe.Sizeof(attr))
	handle, err := unix.PerfEventOpen(&attr, -1, 0, -1, unix.PERF_FLAG_FD_CLOEXEC)
	if err != nil {
		return err
	}
	t.handles = append(t.handles, handle)
	return unix.IoctlSetInt(handle, unix.PERF_EVENT_IOC_SET_BPF, program.FD())
}

// wait blocks until the ring holds an event or interrupt has been called.
// Go's poller would also wake a thread for events that come during a pause.
func (t *tracer) wait() error {
	fds := [...]unix.PollFd{{Fd: int32(t.ringMap.FD()), Events: unix.POLLIN}, {Fd: int32(t.stopFD), Events: unix.POLLIN}}
	if _, err := unix.Poll(fds[:], -1); err != nil && !errors.Is(err, unix.EINTR) {
		return fmt.Errorf("wait for events: %w", err)
	}
	return nil
}

func (t *tracer) interrupt() {
	_, _ = unix.Write(t.stopFD, []byte{0: 1, 7: 0}) // fails only when the counter is full
}

func (t *tracer) close() {
	for _, mapping := range t.mappings {
		_ = unix.Munmap(mapping)
	}
	t.pause()
	_ = t.ringMap.Close()    // takes nil
	_ = unix.Close(t.stopFD) // takes -1
}
