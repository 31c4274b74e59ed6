package main

import (
	"encoding/binary"
	"io"
	"os"
	"slices"
	"unsafe"

	"golang.org/x/sys/unix"
)

const pageSize = 4096

// frames returns the frame of each page of a populated mapping.
func frames(mapping []byte) []uint64 {
	const entrySize, frameMask = 8, 1<<55 - 1
	pagemap := must(os.Open("/proc/self/pagemap"))
	defer pagemap.Close()
	entries := make([]uint64, len(mapping)/pageSize)
	start := int64(uintptr(unsafe.Pointer(&mapping[0]))) / pageSize * entrySize
	check(binary.Read(io.NewSectionReader(pagemap, start, int64(len(entries))*entrySize), binary.NativeEndian, entries))
	for i := range entries {
		entries[i] &= frameMask
	}
	return entries
}

// fileFrames caches a file and returns the frame of each of its pages.
func fileFrames(path string) []uint64 {
	file := must(os.Open(path))
	defer file.Close()
	mapping := must(unix.Mmap(int(file.Fd()), 0, int(must(file.Stat()).Size()), unix.PROT_READ, unix.MAP_SHARED|unix.MAP_POPULATE))
	defer func() { check(unix.Munmap(mapping)) }()
	return frames(mapping)
}

// compact arranges what compaction needs before it moves a file: the file low
// in memory, and small holes high up.
func compact(path string) (moved int) {
	const spare = 40 << 20 // below this the kernel starts to reclaim
	var info unix.Sysinfo_t
	check(unix.Sysinfo(&info))
	check(unix.Prctl(unix.PR_SET_THP_DISABLE, 1, 0, 0, 0))
	filler := must(unix.Mmap(-1, 0, int(info.Freeram-spare), unix.PROT_READ|unix.PROT_WRITE,
		unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_POPULATE))
	held := frames(filler)
	sorted := slices.Sorted(slices.Values(held))
	release := func(chosen func(frame uint64) bool) {
		for start := 0; start < len(held); start++ {
			end := start
			for end < len(held) && chosen(held[end]) {
				end++
			}
			if end > start {
				check(unix.Madvise(filler[start*pageSize:end*pageSize], unix.MADV_DONTNEED))
			}
			start = end
		}
	}

	release(func(frame uint64) bool { return frame < sorted[len(sorted)/3] })
	before := fileFrames(path)
	release(func(frame uint64) bool { return frame%64 != 0 })
	check(os.WriteFile("/proc/sys/vm/compact_memory", []byte("1"), 0))
	for page, frame := range fileFrames(path) {
		if frame != before[page] {
			moved++
		}
	}
	return moved
}
