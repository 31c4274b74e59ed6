package nbd

import (
	"math/bits"

	"vhost-dedup/internal/base/offheap"
)

const bufferPages = BufferBytes / blockSize

// A buffer holds the data of one connection's requests. It gives out the lowest pages
// that fit, so a light load touches few.
type buffer struct {
	memory  []byte
	taken   [bufferPages / 64]uint64
	touched bool // since shrink
}

// A span is some pages of a buffer.
type span struct{ first, pages int }

func (b *buffer) bytes(s span) []byte {
	end := (s.first + s.pages) * blockSize
	return b.memory[s.first*blockSize : end : end]
}

// take fails until enough is given back.
func (b *buffer) take(bytes int) (s span, ok bool) {
	wanted := (bytes + blockSize - 1) / blockSize
	for s.pages < wanted {
		page := s.first + s.pages
		if page == bufferPages {
			return span{}, false
		}
		if word := b.taken[page/64] >> (page % 64); word&1 != 0 {
			s = span{first: page + bits.TrailingZeros64(^word)}
		} else {
			s.pages += min(bits.TrailingZeros64(word), 64-page%64, wanted-s.pages)
		}
	}
	b.flip(s)
	b.touched = true
	return s, true
}

func (b *buffer) giveBack(s span) { b.flip(s) }

func (b *buffer) flip(s span) {
	for page := s.first; page < s.first+s.pages; page++ {
		b.taken[page/64] ^= 1 << (page % 64)
	}
}

// shrink gives the memory back to the host. No page may be taken.
func (b *buffer) shrink() {
	offheap.Clear(b.memory)
	b.touched = false
}
