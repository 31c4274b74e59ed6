package diskio

import (
	"errors"
	"io/fs"

	"golang.org/x/sys/unix"
)

// A filesystem can accept O_DIRECT and still refuse blocks of our size, as one
// with 16 KiB sectors does. No read of an empty or sparse file shows that. So
// the kernel is asked, and where it cannot say, the first refusal decides.

// takesAlignment reports false if the kernel says that Alignment is not enough.
func (d *device) takesAlignment() bool {
	var st unix.Statx_t
	if unix.Statx(d.fd, "", unix.AT_EMPTY_PATH, unix.STATX_DIOALIGN, &st) != nil || st.Mask&unix.STATX_DIOALIGN == 0 {
		return true
	}
	return st.Dio_offset_align != 0 && max(st.Dio_offset_align, st.Dio_mem_align) <= Alignment
}

func (d *device) setDirect(on bool) error { return d.setFlag(unix.O_DIRECT, on) }

func (d *device) setFlag(flag int, on bool) error {
	flags, err := unix.FcntlInt(uintptr(d.fd), unix.F_GETFL, 0)
	if err != nil {
		return err
	}
	if flags &^= flag; on {
		flags |= flag
	}
	_, err = unix.FcntlInt(uintptr(d.fd), unix.F_SETFL, flags)
	return err
}

func (d *device) ReadAt(p []byte, off int64) (int, error)  { return d.transfer(d.file.ReadAt, p, off) }
func (d *device) WriteAt(p []byte, off int64) (int, error) { return d.transfer(d.file.WriteAt, p, off) }

func (d *device) transfer(call func([]byte, int64) (int, error), p []byte, off int64) (int, error) {
	n, err := call(p, off)
	if errors.Is(err, unix.EINVAL) && d.setDirect(false) == nil {
		d.direct.Store(false)
		n, err = call(p, off)
	}
	if failure, ok := errors.AsType[*fs.PathError](err); ok {
		failure.Path = d.Name()
	}
	return n, err
}
