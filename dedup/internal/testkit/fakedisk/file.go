package fakedisk

import (
	"cmp"
	"errors"
	"io"
	"slices"
	"syscall"

	"vhost-dedup/dedup/internal/diskio"
)

// file is an open handle.
type file struct {
	*content
	disk *Disk
	name string
	life int
}

// do runs one call under the disk's lock, unless a hook or a crash stops it.
func (f *file) do(call Call, run func() error) error {
	d := f.disk
	var hook Hook
	var name string
	if d.with(func() { hook, name = d.hook, f.name }); hook != nil {
		if err := hook(call, name); err != nil {
			return err
		}
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if f.life != d.life || d.fuse == 0 {
		return ErrCrashed
	}
	if call != Read && call != Measure && d.fuse > 0 {
		d.fuse--
	}
	return run()
}

func (f *file) ReadAt(p []byte, off int64) (n int, err error) {
	err = f.do(Read, func() error {
		if err := f.readable(off, int64(len(p))); err != nil {
			return err
		}
		if n = f.read(p, off); n < len(p) {
			return io.EOF
		}
		return nil
	})
	return n, err
}

func (f *file) ReadUncached(p []byte, off int64) (int, error) { return f.ReadAt(p, off) }

// claim takes filesystem space for a range, and extends the file to it.
func (f *file) claim(off, n int64) error {
	err := f.take(off, n)
	if err == nil {
		f.size = max(f.size, off+n)
	}
	return err
}

func (f *file) take(off, n int64) error {
	var holes []int64
	for number := off / pageSize; number*pageSize < off+n; number++ {
		if f.pages[number] == nil {
			holes = append(holes, number)
		}
	}
	if len(holes) > 0 && f.name != BlockDevice && int64(len(holes))*pageSize > f.disk.space-f.disk.usedLocked() {
		return syscall.ENOSPC
	}
	for _, number := range holes {
		f.pages[number] = zeros
	}
	return nil
}

// unshare gives the pages of a range space of their own, as far as there is room.
func (f *file) unshare(off, n int64) error {
	for number := off / pageSize; number*pageSize < off+n; number++ {
		if f.shared[number] && f.disk.space-f.disk.usedLocked() < pageSize {
			return syscall.ENOSPC
		}
		f.leaveToCopy(number)
	}
	return nil
}

func (f *file) leaveToCopy(number int64) {
	if f.shared[number] {
		f.shared[number] = false
		f.disk.space -= pageSize
	}
}

func (f *file) Unshare(off, n int64) { f.disk.with(func() { _ = f.unshare(off, n) }) }

func (f *file) SetAside(off, n int64) error {
	var reflinks bool
	if f.disk.with(func() { reflinks = f.disk.reflinks }); !reflinks {
		return errors.ErrUnsupported
	}
	return f.do(Allocate, func() error { return f.take(off, n) })
}

func (f *file) WriteAt(p []byte, off int64) (n int, err error) {
	err = f.do(Write, func() error {
		if err := cmp.Or(f.writable(off, int64(len(p))), f.unshare(off, int64(len(p))), f.claim(off, int64(len(p)))); err != nil {
			return err
		}
		if d := f.disk; d.drop != nil && d.drop(f.name) {
			n = len(p)
		}
		for n < len(p) {
			at := off + int64(n)
			changed := *f.page(at / pageSize)
			n += copy(changed[at%pageSize:], p[n:])
			f.replace(at/pageSize, &changed)
		}
		return nil
	})
	return n, err
}

func (f *file) Sync() error { return f.do(Sync, func() error { f.sync(); return nil }) }

func (f *file) WriteOut() error { return f.do(WriteOut, func() error { return nil }) }

func (f *file) Allocate(off, n int64) error {
	return f.do(Allocate, func() error { return f.claim(off, n) })
}

func (f *file) Release(off, n int64) error {
	return f.do(Release, func() error {
		for number := off / pageSize; number*pageSize < off+n; number++ {
			if f.pages[number] != nil {
				f.leaveToCopy(number)
				f.replace(number, nil)
			}
		}
		return nil
	})
}

func (f *file) Size() (size int64, err error) {
	f.disk.with(func() { size = f.size })
	return size, nil
}

func (f *file) Space() (space diskio.Space, err error) {
	err = f.do(Measure, func() error {
		space = diskio.Space{Taken: int64(len(f.pages)) * pageSize, Room: min(max(f.disk.space-f.disk.usedLocked(), 0), diskio.Unlimited)}
		return nil
	})
	return space, err
}

func (f *file) Blank() (blank bool, err error) {
	f.disk.with(func() {
		blank = true
		for _, p := range f.pages {
			blank = blank && *p == *zeros
		}
	})
	return blank, nil
}

func (f *file) Mode() (mode diskio.Mode) {
	f.disk.with(func() { mode = diskio.Mode{Engine: "fake", Block: f.name == BlockDevice} })
	return mode
}

func (f *file) Linked() (linked bool) {
	f.disk.with(func() { linked = f.disk.files[f.name] == f.content })
	return linked
}

func (f *file) Exchange(other diskio.Device) error {
	o := other.(*file)
	f.disk.with(func() { f.content, f.name, o.content, o.name = o.content, o.name, f.content, f.name })
	return nil
}

func (f *file) StartSync()                    {}
func (f *file) Forget()                       {}
func (f *file) Close() error                  { return nil }
func (f *file) ForgetRange(_, _ int64)        {}
func (f *file) NewRing() (diskio.Ring, error) { return &ring{file: f}, nil }

// ring runs some of its operations at each Reap, in random order.
type ring struct {
	file    *file
	pending []*diskio.Op
}

func (r *ring) Start(op *diskio.Op) { r.pending = append(r.pending, op) }
func (r *ring) Submit()             {}
func (r *ring) Close() error        { return nil }

// FD is never readable, and need not be: unless stalled, Reap always makes progress.
func (r *ring) FD() int { return -1 }

func (r *ring) Reap(done []*diskio.Op) []*diskio.Op {
	d, n := r.file.disk, 0
	d.with(func() {
		if len(r.pending) > 0 && !d.stalled {
			d.random.Shuffle(len(r.pending), func(i, j int) { r.pending[i], r.pending[j] = r.pending[j], r.pending[i] })
			n = 1 + d.random.IntN(len(r.pending))
		}
	})
	for _, op := range r.pending[:n] {
		op.Err = diskio.Transfer(r.file, op, 0)
	}
	done = append(done, r.pending[:n]...)
	r.pending = slices.Delete(r.pending, 0, n)
	return done
}
