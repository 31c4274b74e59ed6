// Package fakedisk is storage in memory that can lose power, fill up, fail and
// rot, for tests of the pool. With one goroutine, a seed repeats a run exactly.
package fakedisk

import (
	"errors"
	"io/fs"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"sync"

	"vhost-dedup/dedup/internal/diskio"
)

// ErrCrashed is what every call returns between a crash and Restart.
var ErrCrashed = errors.New("fakedisk: crashed")

// Call is a kind of call to a file.
type Call uint8

// The calls that a Hook sees.
const (
	Read Call = iota
	Write
	Sync
	Allocate
	Release
	Measure
	WriteOut
)

// BlockDevice is the name of a file that passes for a block device.
const BlockDevice = "/dev/fake"

// Hook runs before a call, without any lock. An error fails the call.
type Hook func(call Call, name string) error

// Disk is a directory of files. It is safe for concurrent use.
type Disk struct {
	mu      sync.Mutex
	random  *rand.Rand
	files   map[string]*content
	life    int // handles from an earlier life are dead
	fuse    int // changes until the crash; negative for none
	space   int64
	hook    Hook
	drop    func(name string) bool
	stalled bool
	// reflinks says that the filesystem can share a file's space with a copy.
	reflinks bool
}

var _ diskio.FS = (*Disk)(nil)

// New returns an empty disk of unlimited size.
func New(seed uint64) *Disk {
	return &Disk{random: rand.New(rand.NewPCG(seed, 1)), files: map[string]*content{}, fuse: -1, space: math.MaxInt64}
}

func (d *Disk) with(change func()) {
	d.mu.Lock()
	defer d.mu.Unlock()
	change()
}

// CrashAfter lets n more writes and syncs succeed.
func (d *Disk) CrashAfter(n int) { d.with(func() { d.fuse = n }) }

// Disarm calls off the crash, and reports whether that was in time.
func (d *Disk) Disarm() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.fuse != 0 {
		d.fuse = -1
	}
	return d.fuse != 0
}

// SetHook replaces the hook. Nil removes it.
func (d *Disk) SetHook(hook Hook) { d.with(func() { d.hook = hook }) }

// SetDrop has the disk acknowledge and forget each write for which drop returns
// true. Drop runs under the disk's lock. Nil removes it.
func (d *Disk) SetDrop(drop func(name string) bool) { d.with(func() { d.drop = drop }) }

// Stall makes rings hold their operations back, or lets them go again.
func (d *Disk) Stall(on bool) { d.with(func() { d.stalled = on }) }

// SetRoom leaves the filesystem this many free bytes.
func (d *Disk) SetRoom(bytes int64) { d.with(func() { d.space = d.usedLocked() + bytes }) }

// Restart ends the process that used the disk. With powerCut, each sector that
// was not synced is left at any one of its versions.
func (d *Disk) Restart(powerCut bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.life++
	d.fuse = -1
	if powerCut {
		for _, name := range slices.Sorted(maps.Keys(d.files)) {
			// A filesystem lets nobody have space whose release could yet be undone.
			d.space += min(d.files[name].losePower(d.random)*pageSize, math.MaxInt64-d.space)
		}
	}
}

// Taken returns the bytes of the filesystem that a file takes.
func (d *Disk) Taken(name string) (bytes int64) {
	d.with(func() { bytes = int64(len(d.files[name].pages)) * pageSize })
	return bytes
}

// Copy makes a durable copy of a file. As cp does, it leaves holes for zeros.
func (d *Disk) Copy(from, to string) {
	d.with(func() {
		source := d.files[from]
		pages := maps.Clone(source.pages)
		maps.DeleteFunc(pages, func(_ int64, p *page) bool { return *p == *zeros })
		d.files[to] = &content{pages: pages, size: source.size, syncedSize: source.size, unsynced: map[int64][]*page{}}
	})
}

// AllowReflinks makes the filesystem one like XFS.
func (d *Disk) AllowReflinks() { d.with(func() { d.reflinks = true }) }

// Reflink has a copy of every file share the space of all that was ever written to it.
func (d *Disk) Reflink() {
	d.with(func() {
		for _, c := range d.files {
			c.shared = map[int64]bool{}
			for n, p := range c.pages {
				c.shared[n] = p != zeros
			}
		}
	})
}

// Rot flips the bits of one durable byte.
func (d *Disk) Rot(name string, off int64) { d.with(func() { d.files[name].rot(off) }) }

func (d *Disk) usedLocked() (bytes int64) {
	for _, c := range d.files {
		bytes += int64(len(c.pages)) * pageSize
	}
	return bytes
}

// Open implements diskio.FS.
func (d *Disk) Open(name string, create bool) (diskio.File, error) { return d.OpenDevice(name, create) }

// OpenDevice implements diskio.FS.
func (d *Disk) OpenDevice(name string, create bool) (diskio.Device, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.files[name] == nil {
		if !create {
			return nil, &fs.PathError{Op: "open", Path: name, Err: fs.ErrNotExist}
		}
		d.files[name] = &content{pages: map[int64]*page{}, unsynced: map[int64][]*page{}}
	}
	return &file{disk: d, name: name, content: d.files[name], life: d.life}, nil
}

// Remove implements diskio.FS.
func (d *Disk) Remove(name string) error {
	f := &file{disk: d, name: name}
	d.with(func() { f.life = d.life })
	return f.do(Release, func() error { delete(d.files, name); return nil })
}

// Has reports whether a file exists.
func (d *Disk) Has(name string) (found bool) {
	d.with(func() { found = d.files[name] != nil })
	return found
}

// Path implements diskio.FS.
func (d *Disk) Path() string { return "" }

// Room implements diskio.FS.
func (d *Disk) Room() (bytes int64, _ error) {
	d.with(func() { bytes = min(max(d.space-d.usedLocked(), 0), diskio.Unlimited) })
	return bytes, nil
}

// Close implements diskio.FS.
func (d *Disk) Close() error { return nil }
