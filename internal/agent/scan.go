package agent

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"vhost-dedup/internal/hint"
)

// pageFlags is a frame's entry in /proc/kpageflags.
type pageFlags uint64

const (
	flagUpToDate     pageFlags = 1 << 3
	flagLRU          pageFlags = 1 << 5
	flagSlab         pageFlags = 1 << 7
	flagBuddy        pageFlags = 1 << 10
	flagAnonymous    pageFlags = 1 << 12
	flagSwapBacked   pageFlags = 1 << 14
	flagCompoundTail pageFlags = 1 << 16
	flagHugeTLB      pageFlags = 1 << 17
	flagPoisoned     pageFlags = 1 << 19

	flagsNotFile = flagSlab | flagBuddy | flagAnonymous | flagSwapBacked | flagHugeTLB | flagPoisoned
)

// scanChunk is how many frames are read while events wait. Folios are aligned
// and no larger, so none straddles two chunks.
const scanChunk = 8192

// openFrameFlags opens /proc/kpageflags and locks it. Two agents in one guest
// would replace each other for ever, and this lock needs no file of our own.
func openFrameFlags() (*os.File, error) {
	const tries, pause = 20, 100 * time.Millisecond // for a predecessor that is exiting
	file, err := os.Open("/proc/kpageflags")
	if err != nil {
		return nil, fmt.Errorf("%w; run as root, on a kernel with CONFIG_PROC_PAGE_MONITOR", err)
	}
	for range tries {
		if !errors.Is(unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB), unix.EWOULDBLOCK) {
			return file, nil
		}
		time.Sleep(pause)
	}
	_ = file.Close()
	return nil, errors.New("another agent is running in this guest; stop that one first")
}

// scanFrames reports every frame of the page cache. It touches no file and no
// page, so it learns nothing of which file owns a frame.
func (s *session) scanFrames(ctx context.Context) error {
	if err := s.mark(hint.ScanBegin); err != nil {
		return err
	}
	entries := make([]byte, scanChunk*entrySize)
	for first := uint64(0); ctx.Err() == nil; first += scanChunk {
		err := s.send(func(c *hint.Client) error {
			n, err := s.frameFlags.ReadAt(entries, int64(first)*entrySize)
			classifyFrames(first, entries[:n], c.Send)
			return err
		})
		if errors.Is(err, io.EOF) {
			return s.mark(hint.ScanEnd)
		}
		if err != nil {
			return err
		}
	}
	return ctx.Err()
}

// classifyFrames reports the page cache's frames among the kpageflags entries
// that start at frame first.
func classifyFrames(first uint64, entries []byte, report func(hint.Kind, hint.Extent)) {
	var folio pageFlags
	for pfn := first; len(entries) >= entrySize; pfn, entries = pfn+1, entries[entrySize:] {
		// Linux 6.1 shows a large folio's state on its first page alone.
		if flags := pageFlags(binary.NativeEndian.Uint64(entries)); flags&flagCompoundTail == 0 {
			folio = flags
		}
		switch {
		case folio&flagsNotFile != 0:
		case folio&flagUpToDate != 0:
			report(hint.Resident, extentOf(hint.FileID{}, 0, pfn, 0))
		case folio&flagLRU != 0: // its read is under way
			report(hint.Added, extentOf(hint.FileID{}, 0, pfn, 0))
		}
	}
}
