package rig

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"unsafe"

	"golang.org/x/sys/unix"
)

// CachedBytes returns how much of the files under dir is in the host's page cache.
func CachedBytes(dir string) (total int64, err error) {
	err = eachFile(dir, func(f *os.File, size int64) error {
		mapping, err := unix.Mmap(int(f.Fd()), 0, int(size), unix.PROT_READ, unix.MAP_SHARED)
		if err != nil {
			return &fs.PathError{Op: "mmap", Path: f.Name(), Err: err}
		}
		pageSize := os.Getpagesize()
		pages := make([]byte, (len(mapping)+pageSize-1)/pageSize)
		_, _, errno := unix.Syscall(unix.SYS_MINCORE, uintptr(unsafe.Pointer(&mapping[0])), uintptr(size), uintptr(unsafe.Pointer(&pages[0])))
		if errno != 0 {
			err = &fs.PathError{Op: "mincore", Path: f.Name(), Err: errno}
		}
		for _, state := range pages {
			total += int64(state&1) * int64(pageSize)
		}
		return errors.Join(err, unix.Munmap(mapping))
	})
	return total, err
}

// Uncache writes the files under dir back, and drops them from the host's page cache.
func Uncache(dir string) error {
	return eachFile(dir, func(f *os.File, _ int64) error { return errors.Join(f.Sync(), dropClean(f)) })
}

// UncacheClean drops only the pages that are written back, and does not wait for others.
func UncacheClean(dir string) error {
	return eachFile(dir, func(f *os.File, _ int64) error { return dropClean(f) })
}

func dropClean(f *os.File) error {
	return os.NewSyscallError("fadvise", unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED))
}

// eachFile opens the regular files under dir that are not empty.
func eachFile(dir string, use func(f *os.File, size int64) error) error {
	return filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.Type().IsRegular() {
			return err
		}
		f, err := os.Open(path)
		if errors.Is(err, fs.ErrNotExist) { // a running daemon deletes files
			return nil
		} else if err != nil {
			return err
		}
		defer f.Close()
		info, err := f.Stat()
		if err != nil || info.Size() == 0 {
			return err
		}
		return use(f, info.Size())
	})
}
