package dedup_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log"
	"os"

	"golang.org/x/sys/unix"

	"vhost-dedup/dedup"
)

func must[T any](value T, err error) T {
	ok(err)
	return value
}

func ok(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// newPool makes one in a temporary directory.
func newPool() (pool *dedup.Pool, remove func()) {
	dir := must(os.MkdirTemp("", "pool"))
	pool = must(dedup.Open(dir, dedup.Options{Create: true, Memory: dedup.MinMemory}))
	return pool, func() { ok(errors.Join(pool.Close(), os.RemoveAll(dir))) }
}

// Two volumes with the same content store it once.
func Example() {
	dir := must(os.MkdirTemp("", "pool"))
	defer os.RemoveAll(dir)
	pool := must(dedup.Open(dir, dedup.Options{Create: true}))

	block := bytes.Repeat([]byte("data"), dedup.BlockSize/4)
	for _, name := range []string{"a", "b"} {
		v := must(pool.CreateVolume(name, 1<<30))
		must(v.WriteAt(block, 0))
		ok(v.Flush())
	}
	stats := pool.Stats()
	fmt.Println(stats.LogicalBlocks, "blocks take the space of", stats.PhysicalBlocks)
	ok(pool.Close())
	// Output: 2 blocks take the space of 1
}

func ExampleVolume_Rollback() {
	pool, remove := newPool()
	defer remove()
	v := must(pool.CreateVolume("db", 1<<30))
	must(v.WriteAt([]byte("before"), 0))
	snapshot := must(pool.Snapshot("db", "db-monday"))
	must(v.WriteAt([]byte("broken"), 0))

	replaced := must(v.Rollback(snapshot))
	ok(replaced.Abandon()) // frees what the volume held

	text := make([]byte, 6)
	must(v.ReadAt(text, 0))
	fmt.Println(string(text))
	// Output: before
}

// An import that is interrupted leaves no half of a volume behind.
func ExamplePool_StageVolume() {
	pool, remove := newPool()
	defer remove()
	v := must(pool.StageVolume("image", 1<<20))
	defer func() { ok(v.Abandon()) }() // does nothing after Publish

	must(v.WriteCompact(bytes.Repeat([]byte{1}, 1<<20), 0))
	fmt.Println("volumes before:", len(pool.Volumes()))
	ok(v.Publish())
	fmt.Println("volumes after:", len(pool.Volumes()))
	// Output:
	// volumes before: 0
	// volumes after: 1
}

func ExampleVolume_Changes() {
	pool, remove := newPool()
	defer remove()
	v := must(pool.CreateVolume("db", 1<<30))
	must(v.WriteAt([]byte("old"), 0))
	monday := must(pool.Snapshot("db", "monday"))
	must(v.WriteAt([]byte("new"), 1<<20))
	tuesday := must(pool.Snapshot("db", "tuesday"))

	ok(tuesday.Changes(context.Background(), monday, func(c dedup.Change) error {
		fmt.Println(c.Length, "bytes at", c.Offset)
		return nil
	}))
	// Output: 4096 bytes at 1048576
}

// buffer is a Payload in the caller's own memory.
type buffer struct {
	data []byte
	done bool
}

func (b *buffer) CopyIn(p []byte, off int64) error  { copy(p, b.data[off:]); return nil }
func (b *buffer) CopyOut(p []byte, off int64) error { copy(b.data[off:], p); return nil }
func (b *buffer) Holds(int64, dedup.Fingerprint)    {}
func (b *buffer) Done(err error)                    { ok(err); b.done = true }

// An event loop submits requests, polls while that does anything, and then sleeps.
func ExampleVolume_NewQueue() {
	pool, remove := newPool()
	defer remove()
	queue := must(must(pool.CreateVolume("disk", 1<<30)).NewQueue(nil))
	var fds []unix.PollFd
	for _, fd := range queue.WaitFDs() {
		fds = append(fds, unix.PollFd{Fd: int32(fd), Events: unix.POLLIN})
	}
	run := func(op dedup.Op, b *buffer) {
		queue.Submit(&dedup.Request{Op: op, Offset: 512, Length: int64(len(b.data)), Payload: b})
		for !b.done {
			if !queue.Poll() {
				_, _ = unix.Poll(fds, -1)
			}
		}
	}

	read := &buffer{data: make([]byte, 5)}
	run(dedup.OpWrite, &buffer{data: []byte("hello")})
	run(dedup.OpRead, read)
	fmt.Println(string(read.data))
	ok(queue.Close())
	// Output: hello
}
