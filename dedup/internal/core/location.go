package core

// Location says where a stored block's bytes lie: an offset on the device in
// its low 46 bits, and above them a length of 12 bits and a codec of 4. Those are
// zero for a block that is stored as it is, which fills one PBN. A packed block
// shares one PBN with others, or two that are adjacent.
type Location uint64

const (
	offsetBits = NumberBits + 12
	lengthBits = 12
	codecShift = offsetBits + lengthBits
	codecMinLZ = 1

	// Nowhere is the location of a block whose bytes a repair could not find.
	Nowhere Location = 1 << 63
)

// At returns the location of a block stored as it is.
func At(b PBN) Location { return Location(b.Offset()) }

// PackedAt returns the location of a packed block, which is shorter than BlockSize.
func PackedAt(offset int64, length int) Location {
	return Location(offset) | Location(length)<<offsetBits | codecMinLZ<<codecShift
}

// Packed reports whether the block is compressed.
func (l Location) Packed() bool { return l>>codecShift == codecMinLZ }

// Offset is where the bytes begin on the device.
func (l Location) Offset() int64 { return int64(l & (1<<offsetBits - 1)) }

// Length is the number of bytes.
func (l Location) Length() int {
	if l.Packed() {
		return int(l >> offsetBits & (1<<lengthBits - 1))
	}
	return BlockSize
}

// PBN returns the device's block in which the bytes begin, or zero if this is
// no location that holds any.
func (l Location) PBN() PBN {
	if l&^(1<<offsetBits-BlockSize) != 0 && (!l.Packed() || l.Length() == 0) {
		return 0
	}
	return PBN(l.Offset() / BlockSize)
}

// End returns the device's block after the last that has any of the bytes.
func (l Location) End() PBN { return PBN(CeilDiv(l.Offset()+int64(l.Length()), BlockSize)) }

// In returns the bytes within data that was read from a block of the device on.
func (l Location) In(data []byte, first PBN) []byte {
	return data[l.Offset()-first.Offset():][:l.Length()]
}

// Decode returns the location that a word on disk gives a block. Format 1 had
// no such word: zero means that the block's ID is also its PBN.
func Decode(word uint64, id BlockID) Location {
	if word == 0 {
		return At(PBN(id))
	}
	return Location(word)
}
