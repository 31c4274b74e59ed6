package cache

import (
	"bytes"
	"encoding/binary"
	"os"
	"testing"

	"github.com/minio/highwayhash"
	"golang.org/x/sys/unix"

	"vhost-dedup/dedup"
	"vhost-dedup/virtio"
)

func fingerprint(block []byte) dedup.Fingerprint {
	var key [32]byte
	return highwayhash.Sum128(block, key[:])
}

func block(n int) []byte {
	return bytes.Repeat(binary.LittleEndian.AppendUint64(nil, uint64(n)+1), pageSize/8)
}

func ok(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s = %v, want %v", what, got, want)
	}
}

const testFrames = 1 << 18

// vm is RAM with one volume attached.
type vm struct {
	*Client
	t   testing.TB
	ram *os.File
}

func newVM(t testing.TB, c *Cache) *vm {
	t.Helper()
	fd, err := unix.MemfdCreate("ram", unix.MFD_CLOEXEC)
	ok(t, err)
	ram := os.NewFile(uintptr(fd), "ram")
	t.Cleanup(func() { ok(t, ram.Close()) })
	ok(t, ram.Truncate(testFrames*pageSize))
	return (&vm{t: t, ram: ram}).attach(c)
}

// attach gives the VM another volume, with a mapping of its own.
func (v *vm) attach(c *Cache) *vm {
	memory, err := virtio.NewMemory([]virtio.Region{{Size: testFrames * pageSize, File: v.ram}})
	ok(v.t, err)
	defer memory.Release()
	cl := c.NewClient("disk")
	cl.SetMemory(memory)
	v.t.Cleanup(func() { cl.SetMemory(nil) })
	return &vm{Client: cl, t: v.t, ram: v.ram}
}

func (v *vm) store(f Frame, n int) {
	_, err := v.ram.WriteAt(block(n), int64(f.address()))
	ok(v.t, err)
}

// read plays a read of block n into a frame.
func (v *vm) read(f Frame, n int) {
	v.store(f, n)
	v.Served(f.address(), fingerprint(block(n)))
}

func (v *vm) borrows(n int) bool {
	v.t.Helper()
	got := make([]byte, pageSize)
	borrowed := v.Borrow(fingerprint(block(n)), got)
	if borrowed && !bytes.Equal(got, block(n)) {
		v.t.Fatalf("block %d was borrowed with the wrong content", n)
	}
	return borrowed
}

func (v *vm) startAgent() *Agent {
	const proofFrame = testFrames - 1
	n := int(v.ram.Fd()) + 1<<30
	v.store(proofFrame, n)
	a, err := v.cache.Claim(proofFrame, block(n)[:32])
	ok(v.t, err)
	a.Start()
	v.t.Cleanup(a.Close)
	return a
}

func page(f Frame) Extent { return Extent{File: FileID{8, 12}, Page: uint64(f), Frame: f, Pages: 1} }
