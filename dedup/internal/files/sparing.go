package files

import (
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/diskio"
)

// LeftFree is what the files that a pool can do without never take of their filesystem. It is
// more than the pool's reserve for freeing space, and that for its metadata.
const LeftFree = 320 << 20

// A sparing file refuses a write that could take some of that.
type sparing struct {
	diskio.File
	dir diskio.FS
}

func (f sparing) WriteAt(p []byte, off int64) (int, error) {
	if room, err := f.dir.Room(); err == nil && room-int64(len(p)) < LeftFree {
		return 0, core.ErrNoSpace
	}
	return f.File.WriteAt(p, off)
}
