package virtio

import (
	"slices"

	"golang.org/x/sys/unix"
)

// DropPageTables has this process forget which of the guest's pages it has touched. The
// content stays, and the next use of a page maps it again.
//
// That is nearly all the work of the last Release, and grows with the guest. Here it
// can go on beside the guest's requests, and on several cores for several guests.
func (m *Memory) DropPageTables() {
	for _, r := range m.regions {
		dropPageTables(r.mapping.pages)
		dropPageTables(r.mapping.guardedPages)
	}
}

// dropStep bounds the time for which one call keeps other threads from mapping memory.
// It is a multiple of every size of page.
const dropStep = 1 << 30

// dropPageTables takes a shared mapping. What the kernel refuses is left to munmap.
func dropPageTables(pages []byte) {
	for step := range slices.Chunk(pages, dropStep) {
		_ = unix.Madvise(step, unix.MADV_DONTNEED)
	}
}
