package format

import (
	"math/bits"
	"sort"
)

// Limits of a pack.
const (
	MaxPack     = 16 << 20 // bytes of frames
	MaxOrdinals = 1 << 14
	MaxFrames   = 1 << 11
	FrameBlocks = 16
	MaxContent  = MaxPage           // bytes in a frame, which a full page exceeds blocks in
	MaxFrame    = MaxContent + 1024 // bytes of a frame as stored
	GroupHashes = 256               // hashes that are sealed together
	// MaxDirectory is enough of a pack's start for ParseTable.
	MaxDirectory = 4 + MaxFrames*frameEntry + Overhead

	frameEntry = 8
	hashSize   = len(Hash{})
	groupSize  = GroupHashes*hashSize + Overhead
)

// A Frame is compressed and sealed alone. It holds one page, or some of the
// FrameBlocks blocks from First on.
type Frame struct {
	First          Ordinal
	Mask           uint16 // bit i stands for block First+i; zero means a page
	Offset, Length int32  // in the object
	Rank           int32  // blocks in earlier frames
}

// IsPage reports whether the frame holds a page.
func (f Frame) IsPage() bool { return f.Mask == 0 }

// Blocks counts the frame's blocks.
func (f Frame) Blocks() int { return bits.OnesCount16(f.Mask) }

// Span counts the ordinals from First to the frame's last.
func (f Frame) Span() int { return max(bits.Len16(f.Mask), 1) }

// End is the offset after the frame.
func (f Frame) End() int { return int(f.Offset + f.Length) }

// Holds reports whether o is the frame's page or one of its blocks.
func (f Frame) Holds(o Ordinal) bool {
	return o >= f.First && max(f.Mask, 1)>>(o-f.First)&1 != 0
}

// Index counts the frame's blocks before o.
func (f Frame) Index(o Ordinal) int { return bits.OnesCount16(f.Mask & (1<<(o-f.First) - 1)) }

// Table says where everything in one generation of a pack lies.
//
//	length of the directory | directory | groups of hashes | frames
type Table struct {
	Name   PackName
	Frames []Frame // by ordinal and by offset
	Blocks int
	Size   int // of all before the frames

	hashesAt int
	sealer   sealer
}

// ParseTable reads the directory from the start of a pack.
func (k *Keys) ParseTable(name PackName, start []byte) (*Table, error) {
	if len(start) < 4 || int64(le.Uint32(start)) > int64(min(len(start), MaxDirectory)-4) {
		return nil, ErrForged
	}
	t := &Table{Name: name, hashesAt: 4 + int(le.Uint32(start)), sealer: k.sealer(name.String())}
	directory, err := t.sealer.open(start[4:t.hashesAt], directoryPiece, 0)
	if err != nil {
		return nil, err
	}
	if len(directory) == 0 || len(directory)%frameEntry != 0 {
		return nil, ErrMalformed
	}
	t.Frames = make([]Frame, len(directory)/frameEntry)
	var next, total int
	for i := range t.Frames {
		entry := directory[i*frameEntry:]
		length := le.Uint32(entry[4:])
		f := Frame{Ordinal(le.Uint16(entry)), le.Uint16(entry[2:]), int32(total), int32(length), int32(t.Blocks)}
		if int(f.First) < next || length <= Overhead || length > uint32(MaxFrame) {
			return nil, ErrMalformed
		}
		t.Frames[i], next, total = f, int(f.First)+f.Span(), f.End()
		t.Blocks += f.Blocks()
	}
	if next > MaxOrdinals || total > MaxPack {
		return nil, ErrMalformed
	}
	t.Size = t.hashesAt + t.Blocks*hashSize + t.Groups()*Overhead
	for i := range t.Frames {
		t.Frames[i].Offset += int32(t.Size)
	}
	return t, nil
}

// ObjectSize is the length of the whole pack.
func (t *Table) ObjectSize() int { return t.Frames[len(t.Frames)-1].End() }

// Find returns the number of the frame that holds o.
func (t *Table) Find(o Ordinal) (frame int, ok bool) {
	frame = sort.Search(len(t.Frames), func(i int) bool { return t.Frames[i].First > o }) - 1
	return frame, frame >= 0 && t.Frames[frame].Holds(o)
}

// Groups counts the groups of hashes, which are in the order of the blocks.
func (t *Table) Groups() int { return (t.Blocks + GroupHashes - 1) / GroupHashes }

// GroupRange returns where a group lies in the object.
func (t *Table) GroupRange(group int) (from, to int) {
	from = t.hashesAt + group*groupSize
	return from, min(from+groupSize, t.Size)
}

// OpenGroup authenticates the bytes of a group's range.
func (t *Table) OpenGroup(group int, sealed []byte) ([]Hash, error) {
	plain, err := t.sealer.open(sealed, hashesPiece, group)
	if err != nil {
		return nil, err
	}
	hashes := make([]Hash, min(GroupHashes, t.Blocks-group*GroupHashes))
	if len(plain) != len(hashes)*hashSize {
		return nil, ErrMalformed
	}
	for i := range hashes {
		hashes[i] = Hash(plain[i*hashSize:])
	}
	return hashes, nil
}

// OpenFrame authenticates a frame, and returns it still compressed.
func (t *Table) OpenFrame(frame int, sealed []byte) ([]byte, error) {
	return t.sealer.open(sealed, framePiece, frame)
}
