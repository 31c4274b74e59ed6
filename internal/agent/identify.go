package agent

import (
	"context"
	"runtime/debug"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"

	"vhost-dedup/internal/hint"
)

// identifyWindow is how much of a file is mapped at a time. Mapped pages count
// as the agent's resident memory.
const identifyWindow = 2 << 20

// identifyPages tells the daemon which files own the pages that were cached
// before tracing began. Borrowing works without it; naming the files that
// saved reads does not. It is best effort, within the bounds of one walk.
func (s *session) identifyPages(ctx context.Context) error {
	pagemap, err := openPagemap()
	if err != nil {
		return err
	}
	defer pagemap.close()
	ctx, cancel := context.WithTimeout(ctx, walkTimeout)
	defer cancel()
	walkCached(ctx, diskMounts(), func(entry dirEntry) bool {
		fd, err := entry.open(0)
		if err != nil {
			return true
		}
		defer unix.Close(fd)
		var stat unix.Stat_t
		if unix.Fstat(fd, &stat) != nil || stat.Mode&unix.S_IFMT != unix.S_IFREG {
			return true
		}
		for offset := int64(0); offset < stat.Size && ctx.Err() == nil; offset += identifyWindow {
			window, err := mapCached(fd, offset, int(min(stat.Size-offset, identifyWindow)))
			if err != nil {
				break
			}
			s.mu.Lock()
			// A failure here costs a name, no more.
			_ = pagemap.each(window, func(page int, pfn uint64) {
				s.client.Send(hint.Resident, extentOf(entry.file, uint64(offset)/uint64(pageSize)+uint64(page), pfn, 0))
			})
			s.mu.Unlock()
			_ = unix.Munmap(window)
		}
		return true
	})
	return s.send(func(*hint.Client) error { return nil })
}

// mapCached maps part of a file with its cached pages present, reading nothing
// from the disk.
func mapCached(fd int, offset int64, length int) ([]byte, error) {
	window, err := unix.Mmap(fd, offset, length, unix.PROT_READ, unix.MAP_SHARED)
	if err != nil {
		return nil, err
	}
	var cached [identifyWindow / hint.PageSize]byte
	// MADV_RANDOM keeps a touch from starting read-ahead.
	if err = unix.Madvise(window, unix.MADV_RANDOM); err == nil {
		err = mincore(window, cached[:])
	}
	if err != nil {
		_ = unix.Munmap(window)
		return nil, err
	}
	touch(window, cached[:])
	return window, nil
}

func mincore(mapping, cached []byte) error {
	_, _, errno := unix.Syscall(unix.SYS_MINCORE,
		uintptr(unsafe.Pointer(&mapping[0])), uintptr(len(mapping)), uintptr(unsafe.Pointer(&cached[0])))
	if errno != 0 {
		return errno
	}
	return nil
}

// touch faults in the cached pages of window. It stops quietly at the SIGBUS
// from a file that has just been truncated.
func touch(window, cached []byte) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() { _ = recover() }()
	for page := 0; page*pageSize < len(window); page++ {
		if cached[page]&1 != 0 {
			(*atomic.Uint32)(unsafe.Pointer(&window[page*pageSize])).Load() // never optimised away
		}
	}
}
