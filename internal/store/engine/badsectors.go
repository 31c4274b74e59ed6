package engine

import (
	"errors"
	"io"
	"os"
	"slices"

	"golang.org/x/sys/unix"
)

const pageSize = 4096

func mediaError(err error) bool {
	return errors.Is(err, unix.EIO) || errors.Is(err, unix.EBADMSG) || errors.Is(err, unix.EUCLEAN)
}

// readAroundBadSectors gives zeros for the pages that a disk cannot read while it
// reads others. Objects are authenticated, so the caller finds just those damaged.
// As an error, one bad sector would be an outage that never ends.
func (d *Dir) readAroundBadSectors(f *os.File, buf []byte, offset int64) (int, error) {
	info, err := f.Stat()
	if err != nil {
		return 0, err
	}
	buf = buf[:max(0, min(int64(len(buf)), info.Size()-offset))]
	for rest := buf; len(rest) > 0; {
		page := rest[:min(int64(len(rest)), pageSize-offset%pageSize)]
		_, err := d.readAt(f, page, offset)
		// A disk or a share that is away gives the same error, so it must answer between two failures.
		if mediaError(err) && d.reachable() {
			if _, err = d.readAt(f, page, offset); mediaError(err) && d.reachable() {
				clear(page)
				err = nil
			}
		}
		if err != nil {
			return 0, err
		}
		rest, offset = rest[len(page):], offset+int64(len(page))
	}
	return len(buf), nil
}

// reachable reports whether a marker can be read from the disk, and not only from the kernel's cache.
func (d *Dir) reachable() bool {
	return slices.ContainsFunc(d.markers, func(marker string) bool {
		f, err := os.Open(d.path(marker))
		if err != nil {
			return false
		}
		defer f.Close()
		_ = unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED) // a filesystem that refuses has no such cache
		_, err = d.readAt(f, make([]byte, 1), 0)
		return err == nil || errors.Is(err, io.EOF)
	})
}
