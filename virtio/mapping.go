package virtio

import (
	"errors"
	"fmt"
	"os"
	"runtime/debug"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

// maxMappedBytes caps all of a process's mappings together at half of a 47-bit
// address space. Sparse files are free, and the Go runtime dies when it
// cannot map its own heap.
const maxMappedBytes = 64 << 40

var mappedBytes atomic.Int64

// fileID identifies a file however it was opened.
type fileID struct{ device, inode uint64 }

// A mapping is a reference-counted, shared mapping of part of a peer's file.
type mapping struct {
	data  []byte // the bytes asked for
	pages []byte // data, rounded out to the file's page size
	// guarded is a second view of data, for Peek, or nil. It lies in guardedPages.
	guarded, guardedPages []byte
	file                  fileID
	refs                  atomic.Int32
}

// A purpose says what a mapping holds.
type purpose int

const (
	forRecords purpose = iota
	forRAM             // which can be peeked at
)

// mapFile maps size bytes of f, starting at offset. The caller has checked
// that size is at most maxMemoryBytes.
func mapFile(f *os.File, offset, size uint64, use purpose) (*mapping, error) {
	raw, err := f.SyscallConn()
	if err != nil {
		return nil, err
	}
	var m *mapping
	controlErr := raw.Control(func(fd uintptr) { m, err = mapFD(int(fd), offset, size, use) })
	return m, errors.Join(controlErr, err)
}

func mapFD(fd int, offset, size uint64, use purpose) (*mapping, error) {
	var fs unix.Statfs_t
	if err := unix.Fstatfs(fd, &fs); err != nil {
		return nil, os.NewSyscallError("fstatfs", err)
	}
	pageSize := uint64(os.Getpagesize())
	switch fs.Type {
	case unix.HUGETLBFS_MAGIC:
		pageSize = uint64(fs.Bsize)
	case unix.FUSE_SUPER_MAGIC:
		// A page fault that the peer never answers would hold up the garbage
		// collector, and with it the whole process.
		return nil, errors.New("the file is on FUSE; use a memfd, tmpfs or hugetlbfs")
	}
	var st unix.Stat_t
	if err := unix.Fstat(fd, &st); err != nil {
		return nil, os.NewSyscallError("fstat", err)
	}
	end := offset + size
	if end < offset || (st.Mode&unix.S_IFMT == unix.S_IFREG && end > uint64(st.Size)) {
		return nil, fmt.Errorf("%d bytes at offset %d exceed the file's %d bytes", size, offset, st.Size)
	}

	lead := offset % pageSize
	length := (lead + size + pageSize - 1) / pageSize * pageSize
	pages, err := mapShared(fd, int64(offset-lead), int(length), unix.PROT_READ|unix.PROT_WRITE)
	if err != nil {
		return nil, err
	}
	m := &mapping{data: pages[lead : lead+size], pages: pages, file: fileID{st.Dev, st.Ino}}
	m.refs.Store(1)
	if use == forRAM {
		if m.guardedPages = guard.mapView(fd, int64(offset-lead), int(length)); m.guardedPages != nil {
			m.guarded = m.guardedPages[lead : lead+size]
		}
	}
	return m, nil
}

func (m *mapping) release() {
	if m.refs.Add(-1) != 0 {
		return
	}
	unmapShared(m.pages)
	if m.guardedPages != nil {
		guard.unmapView(m.guardedPages)
	}
}

func mapShared(fd int, offset int64, length, protection int) ([]byte, error) {
	if mappedBytes.Add(int64(length)) > maxMappedBytes {
		mappedBytes.Add(-int64(length))
		return nil, fmt.Errorf("the mappings of all guests together exceed %d TiB", maxMappedBytes>>40)
	}
	pages, err := unix.Mmap(fd, offset, length, protection, unix.MAP_SHARED|unix.MAP_NORESERVE)
	if err != nil {
		mappedBytes.Add(-int64(length))
		return nil, os.NewSyscallError("mmap", err)
	}
	_ = unix.Madvise(pages, unix.MADV_DONTDUMP) // best effort: keeps guests out of core files
	// Otherwise the kernel marks each page as recently used when it is unmapped, which doubles
	// the time that takes. After a kill, the next daemon waits for it.
	_ = unix.Madvise(pages, unix.MADV_RANDOM)
	return pages, nil
}

func unmapShared(pages []byte) {
	mappedBytes.Add(-int64(len(pages)))
	dropPageTables(pages)  // munmap would keep all other threads from mapping memory meanwhile
	_ = unix.Munmap(pages) // fails only for a range that is not a mapping
}

// catchFault turns a fault on a mapping into ErrTruncated. Every function that
// lets control reach shared memory begins with
//
//	defer catchFault(debug.SetPanicOnFault(true), &err)
func catchFault(previous bool, err *error) {
	debug.SetPanicOnFault(previous)
	if r := recover(); r != nil {
		if _, isFault := r.(interface{ Addr() uintptr }); !isFault {
			panic(r)
		}
		*err = ErrTruncated
	}
}
