package intentlog

import (
	"bytes"
	"errors"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/diskio"
	"vhost-dedup/dedup/internal/testkit/fakedisk"
	"vhost-dedup/internal/testkit/assert"
)

const logPages = 8

type rig struct {
	*Log
	disk *fakedisk.Disk
	data diskio.File
}

func newRig(t *testing.T) rig {
	disk := fakedisk.New(1)
	file := assert.Must(disk.Open("log", true))
	assert.OK(t, file.Allocate(0, logPages*core.BlockSize))
	l := assert.Must(New(file, logPages*core.BlockSize, 1<<20))
	t.Cleanup(l.Free)
	return rig{l, disk, assert.Must(disk.Open("data", true))}
}

func block(content byte) []byte { return bytes.Repeat([]byte{content}, core.BlockSize) }

func (r rig) write(ops []diskio.Op) (err error) {
	for i := range ops {
		err = errors.Join(err, diskio.Transfer(r.data, &ops[i], 0))
	}
	return err
}

func (r rig) sync(t *testing.T) {
	batch := r.Begin()
	assert.OK(t, batch.WriteBack(r.write))
	r.Release(batch)
}

func TestPageIsKeptUntilItsRecordIsSynced(t *testing.T) {
	r := newRig(t)
	late := r.Append(block(1))
	r.sync(t)
	r.Assign(late, 5)
	for b := r.Append(block(2)); b != nil; b = r.Append(block(2)) {
		r.Drop(b)
	}
	claims := []Claim{{Page: r.Page(late), Place: 5, Fingerprint: core.Fingerprint{1}}}
	assert.OK(t, assert.Must(r.Scan()).Restore(claims, func(b []byte) core.Fingerprint { return core.Fingerprint{b[0]} }, r.write))
	got := block(0)
	assert.Must(r.data.ReadAt(got, 5*core.BlockSize))
	assert.True(t, "recovery finds it", bytes.Equal(got, block(1)))
}

func TestPageIsKeptWhileItsEntryIsWritten(t *testing.T) {
	r, appended := newRig(t), 0
	r.disk.SetHook(func(fakedisk.Call, string) error {
		r.disk.SetHook(nil)
		r.sync(t)
		for r.Append(block(1)) != nil {
			appended++
		}
		return nil
	})
	r.AppendFrames(func(b []byte) []byte { return b })
	assert.True(t, "no block gets its page", appended < logPages)
}

func TestReadSeesABlockThatIsReleasedMeanwhile(t *testing.T) {
	r := newRig(t)
	r.Assign(r.Append(block(1)), 1)
	got := make([]byte, 3*core.BlockSize)
	assert.Must(r.Over(readFunc(func(p []byte, off int64) (int, error) {
		defer r.sync(t)
		return r.data.ReadAt(p, off)
	})).ReadAt(got, 0))
	assert.True(t, "it lies amid zeros", bytes.Equal(got, slices.Concat(block(0), block(1), block(0))))
}

type readFunc func([]byte, int64) (int, error)

func (f readFunc) ReadAt(p []byte, off int64) (int, error) { return f(p, off) }

func TestEntryNeverWraps(t *testing.T) {
	r := newRig(t)
	for content := range byte(10) {
		frames := bytes.Repeat([]byte{content + 1}, int(content%2)*core.BlockSize+100)
		assert.True(t, "it fits", r.AppendFrames(func(b []byte) []byte { return append(b, frames...) }))
		found := false
		assert.OK(t, assert.Must(r.Scan()).Visit(func([]byte, int64) bool { return true }, func(got []byte) bool {
			found = bytes.Equal(got, frames)
			return !found
		}))
		assert.True(t, "it is found whole", found)
		r.sync(t)
	}
}

func TestEventLoopPassesASlowFileBy(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		r.Writes.Limit = time.Second
		r.disk.SetHook(func(fakedisk.Call, string) error { time.Sleep(time.Second); return nil })
		assert.Equal(t, "logged, before and after it is known", [...]bool{r.Append(block(1)) != nil, r.Append(block(2)) != nil}, [...]bool{true, false})
		r.disk.SetHook(nil)
		r.AppendFrames(func(b []byte) []byte { return b })
		assert.True(t, "logged once a commit has found it quick", r.Append(block(3)) != nil)
	})
}
