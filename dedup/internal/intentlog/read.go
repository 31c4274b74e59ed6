package intentlog

import (
	"errors"
	"io"

	"vhost-dedup/dedup/internal/core"
)

// Read fills content with the block that waits for a place, and reports whether there is
// one. If not, the data has whatever was assigned to that place before the call.
func (l *Log) Read(place core.PBN, content []byte) bool {
	if l.count.Load() == 0 {
		return false
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	b := l.waiting[place]
	if b != nil {
		copy(content, b.content)
	}
	return b != nil
}

// Over returns the data as it will be after write-back, with zeros beyond its end.
// Its reads must be of whole blocks.
func (l *Log) Over(data io.ReaderAt) io.ReaderAt { return overlay{l, data} }

type overlay struct {
	log  *Log
	data io.ReaderAt
}

// ReadAt looks at the log first: a block may be written back and released during the read.
func (o overlay) ReadAt(p []byte, off int64) (int, error) {
	first := core.PBN(off / core.BlockSize)
	copies := o.log.copyWaiting(first, first+core.PBN(len(p)/core.BlockSize))
	if len(copies)*core.BlockSize < len(p) {
		n, err := o.data.ReadAt(p, off)
		if err != nil && !errors.Is(err, io.EOF) {
			return n, err
		}
		clear(p[n:])
	}
	for _, b := range copies {
		copy(p[(b.place-first).Offset():], b.content)
	}
	return len(p), nil
}

func (l *Log) copyWaiting(first, end core.PBN) (copies []Block) {
	if l.count.Load() == 0 {
		return nil
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	for place := first; place < end; place++ {
		if b := l.waiting[place]; b != nil {
			copies = append(copies, Block{content: append([]byte(nil), b.content...), place: place})
		}
	}
	return copies
}
