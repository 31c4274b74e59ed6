package agent

import (
	"bytes"
	"context"
	"encoding/binary"
	"path"
	"slices"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"vhost-dedup/internal/hint"
)

// The bounds of one walk.
const (
	walkTimeout  = 10 * time.Second
	maxWalkDepth = 64
	direntBuffer = 8 << 10 // for each level
)

// dirEntry is a regular file that a walk has come upon.
type dirEntry struct {
	dir     int // valid during the visit
	dirPath string
	name    string
	file    hint.FileID
}

// open opens the entry only if the kernel has it in its directory cache. A file
// with cached pages nearly always is, as are the directories above it, so a
// walk that goes nowhere else finds such files and loads no inode from disk.
func (e dirEntry) open(flags uint64) (int, error) {
	const resolveCached = 0x20
	return unix.Openat2(e.dir, e.name, &unix.OpenHow{
		Flags:   flags | unix.O_RDONLY | unix.O_NOATIME | unix.O_NONBLOCK | unix.O_CLOEXEC,
		Resolve: resolveCached | unix.RESOLVE_NO_XDEV | unix.RESOLVE_NO_SYMLINKS,
	})
}

type walker struct {
	visit   func(dirEntry) bool
	buffers [maxWalkDepth][]byte
}

// walkCached visits the regular files in the cached directories of mounts,
// until visit returns false or ctx ends. It passes over what it cannot open.
func walkCached(ctx context.Context, mounts []mount, visit func(dirEntry) bool) {
	w := walker{visit: visit}
	for _, m := range mounts {
		root, err := unix.Open(m.path, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_NOATIME|unix.O_CLOEXEC, 0)
		if err == nil && !w.walk(ctx, dirEntry{dir: root, dirPath: m.path, file: hint.FileID{Device: m.device}}, 0) {
			return
		}
	}
}

// walk lists the directory that entry lies in, closes it, and reports whether
// to go on.
func (w *walker) walk(ctx context.Context, entry dirEntry, depth int) bool {
	defer unix.Close(entry.dir)
	if w.buffers[depth] == nil {
		w.buffers[depth] = make([]byte, direntBuffer)
	}
	for {
		n, err := unix.Getdents(entry.dir, w.buffers[depth])
		if n <= 0 || err != nil {
			return true
		}
		for rest := w.buffers[depth][:n]; len(rest) > 0; {
			var fileType uint8
			entry.file.Inode, fileType, entry.name, rest = parseDirent(rest)
			if ctx.Err() != nil || !w.enter(ctx, entry, fileType, depth) {
				return false
			}
		}
	}
}

func (w *walker) enter(ctx context.Context, entry dirEntry, fileType uint8, depth int) bool {
	if fileType == unix.DT_REG {
		return w.visit(entry)
	}
	if fileType != unix.DT_DIR || entry.name == "." || entry.name == ".." || depth+1 == maxWalkDepth {
		return true
	}
	dir, err := entry.open(unix.O_DIRECTORY)
	if err != nil {
		return true
	}
	entry.dir, entry.dirPath = dir, path.Join(entry.dirPath, entry.name)
	return w.walk(ctx, entry, depth+1)
}

// parseDirent splits off the first struct linux_dirent64. os.ReadDir would not
// give inode numbers without a stat, which loads the inode.
func parseDirent(b []byte) (inode uint64, fileType uint8, name string, rest []byte) {
	var layout unix.Dirent
	size := binary.NativeEndian.Uint16(b[unsafe.Offsetof(layout.Reclen):])
	text, _, _ := bytes.Cut(b[unsafe.Offsetof(layout.Name):size], []byte{0})
	return binary.NativeEndian.Uint64(b), b[unsafe.Offsetof(layout.Type)], string(text), b[size:]
}

// findPaths returns a path for each of files that one walk finds.
func findPaths(ctx context.Context, mounts []mount, files []hint.FileID) map[hint.FileID]string {
	wanted := make(map[hint.FileID]bool, len(files))
	for _, f := range files {
		wanted[f] = true
	}
	mounts = slices.DeleteFunc(mounts, func(m mount) bool {
		return !slices.ContainsFunc(files, func(f hint.FileID) bool { return f.Device == m.device })
	})
	ctx, cancel := context.WithTimeout(ctx, walkTimeout)
	defer cancel()
	paths := make(map[hint.FileID]string)
	walkCached(ctx, mounts, func(entry dirEntry) bool {
		if wanted[entry.file] {
			delete(wanted, entry.file)
			paths[entry.file] = path.Join(entry.dirPath, entry.name)
		}
		return len(wanted) > 0
	})
	return paths
}
