package cache

import (
	"bytes"
	"encoding/binary"
	"os"
	"testing"

	"github.com/minio/highwayhash"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/memfile"
	"vhost-dedup/virtio"
)

func fingerprint(block []byte) dedup.Fingerprint {
	var key [32]byte
	return highwayhash.Sum128(block, key[:])
}

func block(n int) []byte {
	return bytes.Repeat(binary.LittleEndian.AppendUint64(nil, uint64(n)+1), pageSize/8)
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
	return (&vm{t: t, ram: memfile.New(t, testFrames*pageSize)}).attach(c)
}

// attach gives the VM another volume, with a mapping of its own.
func (v *vm) attach(c *Cache) *vm {
	memory, err := virtio.NewMemory([]virtio.Region{{Size: testFrames * pageSize, File: v.ram}})
	assert.OK(v.t, err)
	defer memory.Release()
	cl := c.NewClient("disk")
	cl.SetMemory(memory)
	v.t.Cleanup(func() { cl.SetMemory(nil) })
	return &vm{Client: cl, t: v.t, ram: v.ram}
}

func (v *vm) store(f Frame, n int) {
	_, err := v.ram.WriteAt(block(n), int64(f.address()))
	assert.OK(v.t, err)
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
	assert.OK(v.t, err)
	a.Start()
	v.t.Cleanup(a.Close)
	return a
}

func page(f Frame) Extent { return Extent{File: FileID{8, 12}, Page: uint64(f), Frame: f, Pages: 1} }
