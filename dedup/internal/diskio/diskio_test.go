package diskio

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"testing"
	"testing/synctest"
	"time"
	"unsafe"

	"go.uber.org/goleak"
	"golang.org/x/sys/unix"

	"vhost-dedup/internal/base/offheap"
	"vhost-dedup/internal/testkit/assert"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func openDevice(t *testing.T) Device {
	t.Helper()
	dir, err := OpenDir(t.TempDir(), false)
	assert.OK(t, err)
	dev, err := dir.OpenDevice("data", true)
	assert.OK(t, err)
	t.Cleanup(func() { assert.OK(t, errors.Join(dev.Close(), dir.Close())) })
	return dev
}

func runAll(ring Ring, ops []*Op) {
	for _, op := range ops {
		ring.Start(op)
	}
	ring.Submit()
	for done := ring.Reap(nil); len(done) < len(ops); done = ring.Reap(done) {
		_, _ = unix.Poll([]unix.PollFd{{Fd: int32(ring.FD()), Events: unix.POLLIN}}, -1)
	}
}

// exercise fills the ring with vectored writes and reads them back.
func exercise(t *testing.T, dev Device) {
	t.Helper()
	ring, err := dev.NewRing()
	assert.OK(t, err)
	defer func() { assert.OK(t, ring.Close()) }()
	const opBytes, size = 2 * Alignment, RingDepth * 2 * Alignment
	memory, err := offheap.Make[byte](2 * size)
	assert.OK(t, err)
	defer offheap.Free(memory)
	written, read := memory[:size], memory[size:]
	_, _ = rand.NewChaCha8([32]byte{}).Read(written)

	var writes, reads []*Op
	for off := 0; off < size; off += opBytes {
		b := written[off:][:opBytes]
		writes = append(writes, &Op{Write: true, Offset: int64(off), Buffers: [][]byte{b[:Alignment], b[Alignment:]}})
		reads = append(reads, &Op{Offset: int64(off), Buffers: [][]byte{read[off:][:opBytes]}})
	}
	runAll(ring, writes)
	runAll(ring, reads)
	for _, op := range append(writes, reads...) {
		assert.OK(t, op.Err)
	}
	if !bytes.Equal(written, read) {
		t.Fatal("what was read differs from what was written")
	}

	short := &Op{Offset: size - Alignment, Buffers: [][]byte{read[:opBytes]}}
	if runAll(ring, []*Op{short}); !errors.Is(short.Err, io.EOF) {
		t.Fatalf("a short read ended with %v", short.Err)
	}
}

func TestRing(t *testing.T) {
	dev := openDevice(t)
	t.Logf("%+v", dev.Mode())
	exercise(t, dev)
}

// refuse makes one system call fail on the test's thread, as a container would.
// With a command, it does so only if that is the second argument.
func refuse(t *testing.T, call uint32, command *uint32, errno unix.Errno) {
	t.Helper()
	runtime.LockOSThread() // never unlocked, so the thread ends with the test
	const load, equals, ret = unix.BPF_LD | unix.BPF_W | unix.BPF_ABS, unix.BPF_JMP | unix.BPF_JEQ, unix.BPF_RET
	const secondArgument = 24
	second := unix.SockFilter{Code: unix.BPF_JMP | unix.BPF_JA}
	if command != nil {
		second = unix.SockFilter{Code: equals, K: *command, Jf: 1}
	}
	filter := []unix.SockFilter{
		{Code: load}, {Code: equals, K: call, Jf: 3},
		{Code: load, K: secondArgument}, second,
		{Code: ret, K: unix.SECCOMP_RET_ERRNO | uint32(errno)}, {Code: ret, K: unix.SECCOMP_RET_ALLOW},
	}
	program := &unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}
	assert.OK(t, unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0))
	if _, _, errno := unix.Syscall(unix.SYS_PRCTL, unix.PR_SET_SECCOMP, unix.SECCOMP_MODE_FILTER, uintptr(unsafe.Pointer(program))); errno != 0 {
		t.Fatal(errno)
	}
}

func TestFallsBackWithoutURing(t *testing.T) {
	refuse(t, unix.SYS_IO_URING_SETUP, nil, unix.EPERM)
	dev := openDevice(t)
	if dev.Mode().Engine != engineThreads {
		t.Fatalf("mode is %+v", dev.Mode())
	}
	exercise(t, dev)
}

func TestSurvivesRefusedSubmissions(t *testing.T) {
	refuse(t, unix.SYS_IO_URING_ENTER, nil, unix.EAGAIN)
	exercise(t, openDevice(t))
}

func TestFallsBackWithoutDirectIO(t *testing.T) {
	refuse(t, unix.SYS_FCNTL, new(uint32(unix.F_SETFL)), unix.EINVAL)
	dev := openDevice(t)
	if dev.Mode().Direct {
		t.Fatalf("mode is %+v", dev.Mode())
	}
	exercise(t, dev)
}

func TestDeviceIsExclusiveAndAwaited(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir, err := OpenDir(t.TempDir(), false)
		assert.OK(t, err)
		holder, err := dir.OpenDevice("data", true)
		assert.OK(t, err)
		if _, err := dir.OpenDevice("data", false); !errors.Is(err, ErrLocked) {
			t.Fatalf("a second open ended with %v", err)
		}
		time.AfterFunc(time.Second, func() { _ = holder.Close() })
		next, err := dir.OpenDevice("data", false)
		assert.OK(t, err)
		assert.OK(t, errors.Join(next.Close(), dir.Close()))
	})
}

func TestBlankSeesDataAnywhereInASparseFile(t *testing.T) {
	const size = 64 << 20
	for _, off := range []int64{-1, 0, size / 2, size - 1} {
		path := filepath.Join(t.TempDir(), "data")
		f, err := os.Create(path)
		assert.OK(t, err)
		if off >= 0 {
			_, err = f.WriteAt([]byte{1}, off)
		}
		assert.OK(t, errors.Join(err, f.Truncate(size)))
		dev, err := newDevice(f)
		assert.OK(t, err)
		blank, err := dev.Blank()
		if assert.OK(t, errors.Join(err, dev.Close())); blank != (off < 0) {
			t.Errorf("with a byte at %d, Blank is %v", off, blank)
		}
	}
}

// A filesystem with large sectors refuses our blocks as any refuses these.
func TestRefusedTransferEndsDirectIO(t *testing.T) {
	for _, engine := range []string{engineURing, engineThreads, "none"} {
		dev := openDevice(t)
		memory := assert.Must(offheap.Make[byte](Alignment))
		defer offheap.Free(memory)
		assert.Must(dev.WriteAt(memory, 0))
		// Not every filesystem minds.
		_, refusal := dev.(*device).file.WriteAt(memory[:100], 1)
		was := dev.Mode().Direct

		op := &Op{Write: true, Offset: 1, Buffers: [][]byte{memory[:100]}}
		if engine == "none" {
			op.Err = Transfer(dev, op, 0)
		} else {
			dev.(*device).engine = engine
			ring := assert.Must(dev.NewRing())
			runAll(ring, []*Op{op})
			assert.OK(t, ring.Close())
		}
		assert.OK(t, op.Err)
		assert.Equal(t, "direct I/O", dev.Mode().Direct, was && refusal == nil)
	}
}
