package files

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"vhost-dedup/dedup/internal/superblock"
)

// A copy of a pool's directory names the same data as the original, if that
// lies outside. The label says which directory the data belongs to. Another takes
// it over only when told to, and only once that one is gone or has other data.

type owner struct {
	path string
	id   fileID // stays the same when the directory is renamed
}

// fileID is zero for a file that cannot be found.
type fileID struct{ device, inode uint64 }

func idOf(path string) fileID {
	var st unix.Stat_t
	if unix.Stat(path, &st) != nil {
		return fileID{}
	}
	if st.Mode&unix.S_IFMT == unix.S_IFBLK {
		return fileID{device: st.Rdev}
	}
	return fileID{st.Dev, st.Ino}
}

func ownerAt(path string) owner { return owner{path, idOf(path)} }

func within(dir, path string) string {
	if filepath.IsAbs(path) {
		return path
	}
	return filepath.Join(dir, path)
}

// realData returns the data's path without links, and whether it lies outside
// the pool's directory.
func (f *Files) realData(path string) (resolved string, outside bool) {
	resolved, err := filepath.EvalSymlinks(within(f.dir.Path(), path))
	return resolved, err == nil && filepath.Dir(resolved) != f.dir.Path()
}

// checkOwner fails if the data is in use by a pool elsewhere or, unless the user
// has named it, if that cannot be ruled out.
func (f *Files) checkOwner(path string, named bool) error {
	if f.dir.Path() == "" {
		return nil
	}
	data, outside := f.realData(path)
	us, other := ownerAt(f.dir.Path()), f.label.owner
	known := other.path != ""
	if !known {
		other = ownerAt(filepath.Dir(data))
	}
	if other.id == us.id || idOf(other.path) == us.id {
		return nil
	}
	switch {
	case poolUses(other.path, f.label.pool, data):
		return fmt.Errorf("%w, %s", ErrDataTaken, other.path)
	case named || !outside:
		return nil
	case known:
		return fmt.Errorf("%w: it last belonged to %s, which this directory is not", ErrDataInDoubt, other.path)
	case looksCopied(within(us.path, JournalName), data):
		return fmt.Errorf("%w: this directory looks like a copy", ErrDataInDoubt)
	}
	return nil
}

// checkUnowned keeps a new pool off the files of any other.
func (f *Files) checkUnowned(path string) error {
	data, outside := f.realData(path)
	if f.dir.Path() != "" && outside && IsMetadata(filepath.Base(data)) {
		if peek(filepath.Dir(data)) != nil {
			return fmt.Errorf("%w, %s", ErrDataTaken, filepath.Dir(data))
		}
	}
	if f.label.pool == nil {
		return nil
	}
	return f.checkOwner(path, true)
}

// poolUses reports whether dir holds the pool with this ID, and that has this data.
func poolUses(dir string, id []byte, data string) bool {
	s := peek(dir)
	return s != nil && bytes.Equal(s.ID, id) && idOf(within(dir, s.DataPath)) == idOf(data)
}

// peek returns a superblock of the pool in dir, or nil if none can be read.
func peek(dir string) (s *superblock.Superblock) {
	for _, name := range superblock.Names {
		if file, err := os.OpenFile(filepath.Join(dir, name), os.O_RDONLY|unix.O_NONBLOCK, 0); err == nil {
			s, _ = superblock.Decode(file)
			_ = file.Close()
		}
		if s != nil {
			break
		}
	}
	return s
}

// looksCopied is for format 1, whose label names no owner. A copy of the journal
// was born after it was last written, if it has kept its times, and otherwise
// after the data was. If the data is such a copy too, both were restored.
func looksCopied(journal, data string) bool {
	var j, d unix.Statx_t
	const times = unix.STATX_BTIME | unix.STATX_MTIME | unix.STATX_TYPE
	if unix.Statx(unix.AT_FDCWD, journal, 0, times, &j) != nil || unix.Statx(unix.AT_FDCWD, data, 0, times, &d) != nil {
		return false
	}
	after := func(a, b unix.StatxTimestamp) bool { return a.Sec > b.Sec || a.Sec == b.Sec && a.Nsec > b.Nsec }
	file := d.Mode&unix.S_IFMT == unix.S_IFREG
	if j.Mask&unix.STATX_BTIME == 0 || file && after(d.Btime, d.Mtime) {
		return false
	}
	return after(j.Btime, j.Mtime) || file && after(j.Btime, d.Mtime)
}
