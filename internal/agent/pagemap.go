package agent

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"

	"vhost-dedup/internal/hint"
)

const (
	// entrySize is the size of a page's entry in pagemap and in kpageflags.
	entrySize      = 8
	pagemapPresent = 1 << 63
	pagemapPFN     = 1<<55 - 1
)

// pagemap translates the process's own addresses to frames.
type pagemap struct {
	file    *os.File
	entries []byte
}

func openPagemap() (*pagemap, error) {
	file, err := os.Open("/proc/self/pagemap")
	if err != nil {
		return nil, fmt.Errorf("%w; the agent needs /proc, and a kernel with CONFIG_PROC_PAGE_MONITOR", err)
	}
	return &pagemap{file: file}, nil
}

// each calls visit with the number and frame of each present page of mapping.
func (p *pagemap) each(mapping []byte, visit func(page int, pfn uint64)) error {
	pages := (len(mapping) + pageSize - 1) / pageSize
	p.entries = append(p.entries[:0], make([]byte, pages*entrySize)...)
	first := int64(uintptr(unsafe.Pointer(&mapping[0]))) / int64(pageSize)
	if _, err := p.file.ReadAt(p.entries, first*entrySize); err != nil {
		return err
	}
	for page := range pages {
		if entry := binary.NativeEndian.Uint64(p.entries[page*entrySize:]); entry&pagemapPresent != 0 {
			visit(page, entry&pagemapPFN)
		}
	}
	return nil
}

func (p *pagemap) close() { _ = p.file.Close() }

// proofPage is where the agent puts the daemon's nonces, to show which guest
// it runs in. If the kernel moves it between two, the next handshake succeeds.
type proofPage struct {
	page    []byte
	pagemap *pagemap
}

func newProofPage() (*proofPage, error) {
	pagemap, err := openPagemap()
	if err != nil {
		return nil, err
	}
	page, err := unix.Mmap(-1, 0, pageSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err != nil {
		pagemap.close()
		return nil, fmt.Errorf("map a page: %w", err)
	}
	p := &proofPage{page: page, pagemap: pagemap}
	// Find out now, not when a disk appears, whether frames are visible.
	if _, err := p.show([]byte{1}); err != nil {
		p.close()
		return nil, err
	}
	return p, nil
}

// show is a hint.Prover.
func (p *proofPage) show(nonce []byte) (hint.Frame, error) {
	copy(p.page, nonce)
	var frame hint.Frame
	err := p.pagemap.each(p.page, func(_ int, pfn uint64) { frame = hint.Frame(pfn << pageShift) })
	if err == nil && frame == 0 {
		err = errors.New("the kernel hides page frame numbers from this process; run it as root")
	}
	return frame, err
}

func (p *proofPage) close() {
	_ = unix.Munmap(p.page)
	p.pagemap.close()
}
