// Package pattern makes and checks test blocks at the speed of a copy, so that
// a benchmark can verify every byte without becoming its own bottleneck.
package pattern

import (
	"bytes"
	"encoding/binary"
	"math/rand/v2"
	"sync/atomic"
)

// BlockSize is the size of a block.
const BlockSize = 4096

// A block is a window of a random template, with its ID at the start of every
// sector. A torn or misplaced sector therefore never passes for another.
const (
	sectorSize = 512
	stampSize  = 8
	windows    = 61
	windowStep = 64
)

// ID names a block's content. Blocks are equal if and only if their IDs are.
type ID uint64

// Zero is the block of all zeros.
const Zero ID = 0

var (
	zeros    [BlockSize]byte
	template = func() []byte {
		p := make([]byte, BlockSize+windows*windowStep)
		_, _ = rand.NewChaCha8([32]byte{}).Read(p) // never fails
		return p
	}()
	// halfEmpty is template with the second half of every 64 bytes cleared.
	halfEmpty = func() []byte {
		p := bytes.Clone(template)
		for off := 0; off < len(p); off += windowStep {
			clear(p[off+windowStep/2 : off+windowStep])
		}
		return p
	}()
	lastID atomic.Uint64
)

// New returns an ID that this process has not had before.
func New() ID { return ID(lastID.Add(1)) }

// NewCompressible is New for a block that compresses. Those of New do not.
func NewCompressible() ID { return New() | compressible }

// Counter returns the n-th of the blocks that are their ID and then zeros. A pool
// stores one in about 32 bytes, so terabytes of them fit on a small disk. Only the
// first sector tells two of them apart.
func Counter(n int64) ID { return ID(n) | counter }

const (
	compressible ID = 1 << 62
	counter      ID = 1 << 61
)

func (id ID) mostlyZeros() bool { return id == Zero || id&counter != 0 }

func (id ID) window() []byte {
	source := template
	if id&compressible != 0 {
		source = halfEmpty
	}
	return source[id%windows*windowStep:][:BlockSize]
}

// Fill writes the block to the start of p.
func (id ID) Fill(p []byte) {
	if id.mostlyZeros() {
		clear(p[:BlockSize])
		binary.LittleEndian.PutUint64(p, uint64(id))
		return
	}
	copy(p[:BlockSize], id.window())
	for off := 0; off < BlockSize; off += sectorSize {
		binary.LittleEndian.PutUint64(p[off:], uint64(id))
	}
}

// Matches reports whether p starts with the block.
func (id ID) Matches(p []byte) bool {
	if id.mostlyZeros() {
		return Stamp(p) == id && bytes.Equal(p[stampSize:BlockSize], zeros[stampSize:])
	}
	window := id.window()
	for off := 0; off < BlockSize; off += sectorSize {
		if Stamp(p[off:]) != id || !bytes.Equal(p[off+stampSize:off+sectorSize], window[off+stampSize:off+sectorSize]) {
			return false
		}
	}
	return true
}

// Stamp returns the ID that the sector at the start of p claims to be part of.
func Stamp(p []byte) ID { return ID(binary.LittleEndian.Uint64(p)) }
