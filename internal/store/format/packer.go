package format

import (
	"slices"
	"sync"
)

// A Packer builds one pack. Frames are declared in order by one goroutine, and
// may then be filled by many.
type Packer struct {
	Name   PackName
	sealer sealer

	mu       sync.Mutex
	arena    []byte // what is left of it
	unfilled int
	frames   []Frame
	sealed   [][]byte
	hashes   []Hash
}

// NewPacker keeps the frames in arena, which is at most MaxPack bytes.
func (k *Keys) NewPacker(name PackName, arena []byte) *Packer {
	return &Packer{Name: name, sealer: k.sealer(name.String()), arena: arena}
}

// HasRoom reports whether any frame from an ordinal on would fit.
func (p *Packer) HasRoom(first Ordinal) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return len(p.frames) < MaxFrames && first+FrameBlocks <= MaxOrdinals && (p.unfilled+1)*MaxFrame <= len(p.arena)
}

// Declare adds a frame with a hash for each bit of mask, and returns its number.
func (p *Packer) Declare(first Ordinal, mask uint16, hashes []Hash) int {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.unfilled++
	p.frames, p.sealed = append(p.frames, Frame{First: first, Mask: mask}), append(p.sealed, nil)
	p.hashes = append(p.hashes, hashes...)
	return len(p.frames) - 1
}

// Fill gives a declared frame its compressed content.
func (p *Packer) Fill(frame int, compressed []byte) {
	size := len(compressed) + Overhead
	p.mu.Lock()
	room := p.arena[:size:size]
	p.arena, p.sealed[frame] = p.arena[size:], room
	p.unfilled--
	p.mu.Unlock()
	p.sealer.seal(room[:0], compressed, framePiece, frame)
}

// Finish returns the parts of the object, of which the first is its table. All
// calls of Fill must have returned.
func (p *Packer) Finish() [][]byte {
	var plain []byte
	for i, f := range p.frames {
		plain = le.AppendUint32(le.AppendUint16(le.AppendUint16(plain, uint16(f.First)), f.Mask), uint32(len(p.sealed[i])))
	}
	table := make([]byte, 0, 4+len(plain)+len(p.hashes)*hashSize+(len(p.hashes)/GroupHashes+2)*Overhead)
	table = p.sealer.seal(le.AppendUint32(table, uint32(len(plain)+Overhead)), plain, directoryPiece, 0)
	group := 0
	for hashes := range slices.Chunk(p.hashes, GroupHashes) {
		plain = plain[:0]
		for _, h := range hashes {
			plain = append(plain, h[:]...)
		}
		table = p.sealer.seal(table, plain, hashesPiece, group)
		group++
	}
	return append([][]byte{table}, p.sealed...)
}
