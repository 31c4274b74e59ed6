package files

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"vhost-dedup/dedup/internal/superblock"
)

// A copy of a pool's directory names the same data as the original, if that
// lies outside. The label says which directory the data belongs to. Another may
// take it over only once that one is gone, or has other data.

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

// checkOwner fails if the data is in use by a pool elsewhere. It returns a doubt
// if that cannot be ruled out. Named says that the user gave the path.
func (f *Files) checkOwner(path string, named bool) (doubt, err error) {
	if f.dir.Path() == "" {
		return nil, nil
	}
	data, outside := f.realData(path)
	us, other := ownerAt(f.dir.Path()), f.label.owner
	if other.path == "" {
		if outside && !named && looksCopied(within(us.path, JournalName), data) {
			doubt = errors.New("the directory looks like a copy, whose original may still need this data")
		}
		other = ownerAt(filepath.Dir(data))
	}
	if other.id == us.id || idOf(other.path) == us.id {
		return doubt, nil
	}
	uses, err := poolUses(other.path, f.label.pool, data)
	switch {
	case uses:
		return nil, fmt.Errorf("%w, %s", ErrDataTaken, other.path)
	case err != nil && outside && f.label.owner.path != "":
		return fmt.Errorf("it last belonged to %s, which may still need it (%s)", other.path, err.Error()), nil
	}
	return doubt, nil
}

// checkUnowned keeps a new pool off the files of any other.
func (f *Files) checkUnowned(path string) error {
	data, outside := f.realData(path)
	if f.dir.Path() != "" && outside && IsMetadata(filepath.Base(data)) {
		if s, _ := peek(filepath.Dir(data)); s != nil {
			return fmt.Errorf("%w, %s", ErrDataTaken, filepath.Dir(data))
		}
	}
	if f.label.pool == nil {
		return nil
	}
	_, err := f.checkOwner(path, true)
	return err
}

// poolUses reports whether dir holds the pool with this ID, and that has this data.
func poolUses(dir string, id []byte, data string) (bool, error) {
	s, err := peek(dir)
	return s != nil && bytes.Equal(s.ID, id) && idOf(within(dir, s.DataPath)) == idOf(data), err
}

// peek returns a superblock of the pool in dir, or nil if there is none.
func peek(dir string) (s *superblock.Superblock, err error) {
	for _, name := range superblock.Names {
		file, errOpen := os.OpenFile(filepath.Join(dir, name), os.O_RDONLY|unix.O_NONBLOCK, 0)
		if errors.Is(errOpen, fs.ErrNotExist) || errors.Is(errOpen, unix.ENOTDIR) {
			continue
		}
		if err = errOpen; err == nil {
			s, err = superblock.Decode(file)
			_ = file.Close()
		}
		if s != nil {
			break
		}
	}
	return s, err
}

// looksCopied is for format 1, whose label names no owner. A file that was
// copied with its times was born after it was last written. If the data shows a
// like sign, both were restored.
func looksCopied(journal, data string) bool {
	var j, d unix.Statx_t
	const times = unix.STATX_BTIME | unix.STATX_MTIME | unix.STATX_CTIME | unix.STATX_TYPE
	if unix.Statx(unix.AT_FDCWD, journal, 0, times, &j) != nil || unix.Statx(unix.AT_FDCWD, data, 0, times, &d) != nil {
		return false
	}
	after := func(a, b unix.StatxTimestamp) bool { return a.Sec > b.Sec || a.Sec == b.Sec && a.Nsec > b.Nsec }
	restored := d.Mode&unix.S_IFMT == unix.S_IFREG && after(d.Ctime, d.Mtime)
	return j.Mask&unix.STATX_BTIME != 0 && after(j.Btime, j.Mtime) && !restored
}
