package diskio

import (
	"errors"
	"fmt"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Values from linux/io_uring.h.
const (
	opReadv  = 1
	opWritev = 2
	opRead   = 22
	opWrite  = 23

	setupCoopTaskrun = 1 << 8
	setupTaskrunFlag = 1 << 9
	featSingleMmap   = 1 << 0
	featRWCurPos     = 1 << 3 // came with opRead and opWrite
	sqTaskrun        = 1 << 2
	enterGetEvents   = 1 << 0
	offsetSQEs       = 0x10000000
)

type uringParams struct {
	sqEntries, cqEntries, flags uint32
	_                           [2]uint32
	features                    uint32
	_                           [4]uint32
	sq                          struct {
		head, tail, _, _, flags, _, array uint32
		_                                 [3]uint32
	}
	cq struct {
		head, tail, _, _, _, cqes uint32
		_                         [4]uint32
	}
}

type submission struct {
	opcode   uint8
	_        [3]byte
	fd       int32
	offset   uint64
	addr     uint64
	length   uint32
	_        uint32
	userData uint64
	_        [3]uint64
}

type completion struct {
	userData uint64
	result   int32
	_        uint32
}

// uring is a Ring on io_uring.
type uring struct {
	file           *device
	fd             int
	rings, entries []byte // the two mappings

	sqHead, sqTail, sqFlags *atomic.Uint32
	cqHead, cqTail          *atomic.Uint32
	sqes                    []submission
	cqes                    []completion
	tail                    uint32 // of entries filled in; sqTail follows at Submit

	running [RingDepth]struct {
		op     *Op
		iovecs []unix.Iovec
	}
	idle    []uint64 // unused indexes of running
	refused []*Op    // run synchronously, waiting for Reap
}

func newURing(f *device) (*uring, error) {
	// Cooperative task work spares the polling thread an interrupt per completion.
	fd, params, err := setupURing(setupCoopTaskrun | setupTaskrunFlag)
	if errors.Is(err, unix.EINVAL) {
		fd, params, err = setupURing(0)
	}
	if err != nil {
		return nil, fmt.Errorf("set up io_uring: %w", err)
	}
	r := &uring{file: f, fd: fd}
	if err := r.mapRings(params); err != nil {
		return nil, errors.Join(err, r.Close())
	}
	for i := range uint64(RingDepth) {
		r.idle = append(r.idle, i)
	}
	return r, nil
}

func setupURing(flags uint32) (int, *uringParams, error) {
	params := &uringParams{flags: flags}
	fd, _, errno := unix.Syscall(unix.SYS_IO_URING_SETUP, RingDepth, uintptr(unsafe.Pointer(params)), 0)
	if errno != 0 {
		return 0, nil, errno
	}
	return int(fd), params, nil
}

func (r *uring) mapRings(p *uringParams) (err error) {
	if need := uint32(featSingleMmap | featRWCurPos); p.features&need != need {
		return errors.New("io_uring is older than Linux 5.6")
	}
	const prot, flags = unix.PROT_READ | unix.PROT_WRITE, unix.MAP_SHARED | unix.MAP_POPULATE
	size := max(p.sq.array+p.sqEntries*4, p.cq.cqes+p.cqEntries*uint32(unsafe.Sizeof(completion{})))
	if r.rings, err = unix.Mmap(r.fd, 0, int(size), prot, flags); err != nil {
		return fmt.Errorf("map io_uring: %w", err)
	}
	if r.entries, err = unix.Mmap(r.fd, offsetSQEs, int(p.sqEntries)*int(unsafe.Sizeof(submission{})), prot, flags); err != nil {
		return fmt.Errorf("map io_uring: %w", err)
	}
	word := func(off uint32) *atomic.Uint32 { return (*atomic.Uint32)(unsafe.Pointer(&r.rings[off])) }
	r.sqHead, r.sqTail, r.sqFlags = word(p.sq.head), word(p.sq.tail), word(p.sq.flags)
	r.cqHead, r.cqTail = word(p.cq.head), word(p.cq.tail)
	r.sqes = unsafe.Slice((*submission)(unsafe.Pointer(&r.entries[0])), p.sqEntries)
	r.cqes = unsafe.Slice((*completion)(unsafe.Pointer(&r.rings[p.cq.cqes])), p.cqEntries)
	for i := range p.sqEntries {
		word(p.sq.array + 4*i).Store(i)
	}
	return nil
}

func (r *uring) FD() int { return r.fd }

func (r *uring) Start(op *Op) {
	id := r.idle[len(r.idle)-1]
	r.idle = r.idle[:len(r.idle)-1]
	run := &r.running[id]
	run.op = op

	sqe := submission{fd: int32(r.file.fd), offset: uint64(op.Offset), userData: id}
	if len(op.Buffers) == 1 {
		sqe.opcode = opRead
		if op.Write {
			sqe.opcode = opWrite
		}
		sqe.addr, sqe.length = uint64(uintptr(unsafe.Pointer(&op.Buffers[0][0]))), uint32(len(op.Buffers[0]))
	} else {
		sqe.opcode = opReadv
		if op.Write {
			sqe.opcode = opWritev
		}
		run.iovecs = run.iovecs[:0]
		for _, b := range op.Buffers {
			run.iovecs = append(run.iovecs, unix.Iovec{Base: &b[0], Len: uint64(len(b))})
		}
		sqe.addr, sqe.length = uint64(uintptr(unsafe.Pointer(&run.iovecs[0]))), uint32(len(run.iovecs))
	}
	r.sqes[r.tail%RingDepth] = sqe
	r.tail++
}

func (r *uring) Submit() {
	r.sqTail.Store(r.tail)
	for head := r.sqHead.Load(); head != r.tail; head = r.sqHead.Load() {
		if errno := r.enter(r.tail-head, 0); errno != 0 && errno != unix.EINTR {
			r.runRefused()
		}
	}
}

// runRefused takes back the entries that the kernel would not accept and runs
// them here: a shortage of kernel memory must not become a guest's I/O error.
func (r *uring) runRefused() {
	head := r.sqHead.Load()
	for i := head; i != r.tail; i++ {
		op := r.retire(r.sqes[i%RingDepth].userData)
		op.Err = Transfer(r.file, op, 0)
		r.refused = append(r.refused, op)
	}
	r.tail = head
	r.sqTail.Store(head)
}

func (r *uring) enter(submit uint32, flags uintptr) unix.Errno {
	_, _, errno := unix.Syscall6(unix.SYS_IO_URING_ENTER, uintptr(r.fd), uintptr(submit), 0, flags, 0, 0)
	return errno
}

func (r *uring) retire(id uint64) *Op {
	r.idle = append(r.idle, id)
	return r.running[id].op
}

func (r *uring) Reap(done []*Op) []*Op {
	done, r.refused = append(done, r.refused...), r.refused[:0]
	if r.sqFlags.Load()&sqTaskrun != 0 {
		_ = r.enter(0, enterGetEvents) // on failure the flag stays set, and the next call retries
	}
	head, tail := r.cqHead.Load(), r.cqTail.Load()
	if head == tail {
		return done
	}
	for ; head != tail; head++ {
		cqe := r.cqes[head&uint32(len(r.cqes)-1)]
		op := r.retire(cqe.userData)
		switch errno := unix.Errno(-cqe.result); {
		case cqe.result >= 0:
			op.Err = finish(r.file, op, int(cqe.result))
		case errno == unix.EAGAIN, errno == unix.EINTR, errno == unix.ECANCELED, errno == unix.EOPNOTSUPP, errno == unix.EINVAL:
			op.Err = Transfer(r.file, op, 0) // says nothing about the disk
		default:
			op.Err = errno
		}
		done = append(done, op)
	}
	r.cqHead.Store(head)
	return done
}

func (r *uring) Close() error {
	var errs []error
	for _, mapping := range [][]byte{r.rings, r.entries} {
		if mapping != nil {
			errs = append(errs, unix.Munmap(mapping))
		}
	}
	return errors.Join(append(errs, unix.Close(r.fd))...)
}
