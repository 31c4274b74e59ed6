package files

import (
	"sync/atomic"

	"vhost-dedup/dedup/internal/diskio"
)

// An earlier release read its tables through the kernel's cache, and kept no copies for replay. So
// that cache is likely to have the pages that its journal needs, which would otherwise take a seek each.

// A cached table is read through the kernel's cache while on is set.
type cached struct {
	diskio.File
	on *atomic.Bool
}

func (f cached) ReadUncached(p []byte, off int64) (int, error) {
	if f.on.Load() {
		return f.ReadAt(p, off)
	}
	return f.File.ReadUncached(p, off)
}

func (f *Files) useCache() {
	f.cached.Store(true)
	for i, file := range f.Tables {
		f.Tables[i] = cached{file, &f.cached}
	}
}

// BypassCache follows replay, or begins a check. From now on the tables are read from the disk.
func (f *Files) BypassCache() { f.cached.Store(false) }
