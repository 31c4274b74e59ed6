package dedup

import (
	"bytes"
	"maps"
	"math/rand/v2"
	"slices"

	"vhost-dedup/dedup/internal/catalog"
	"vhost-dedup/dedup/internal/core"
)

const blockSectors = BlockSize / catalog.SectorSize

// image is a block's content in the reference model: a tag for each sector.
// Tag zero is a sector of zeros.
type image [blockSectors]uint32

// sectorBytes begins with the tag. By its bits, a block of consecutive tags
// compresses to next to nothing, to some part, or not at all.
func sectorBytes(tag uint32) []byte {
	b := bytes.Repeat(core.LE.AppendUint32(nil, tag), catalog.SectorSize/4)
	noise := rand.NewPCG(uint64(tag), 1)
	for off := 8; off < int(tag>>4%4)*171; off += 8 {
		core.LE.PutUint64(b[min(off, len(b)-8):], noise.Uint64())
	}
	return b
}

// imageOf is the inverse of sectorBytes, for a whole block.
func imageOf(block []byte) (im image, whole bool) {
	for i := range im {
		sector := block[i*catalog.SectorSize:][:catalog.SectorSize]
		if im[i] = core.LE.Uint32(sector); !bytes.Equal(sector, sectorBytes(im[i])) {
			return im, false
		}
	}
	return im, true
}

// modelBlock is what a block may read as.
type modelBlock struct {
	current  image
	inFlight []image // also allowed after the process dies
	earlier  []image // also allowed after a power cut: since the last flush
}

// begin adds a change that may or may not take effect, in any order with the
// others under way.
func (b *modelBlock) begin(change func(image) image) {
	for _, im := range append(slices.Clone(b.inFlight), b.current) {
		b.inFlight = append(b.inFlight, change(im))
	}
}

// modelVolume is a plain table of blocks. Absent ones are zeros.
type modelVolume struct {
	sizes    []int64 // two while a resize is under way
	blocks   map[core.LBN]*modelBlock
	readOnly bool
	doubtful bool // being created or deleted
}

func (v *modelVolume) size() int64 { return v.sizes[0] }

func (v *modelVolume) block(l core.LBN) *modelBlock {
	if v.blocks[l] == nil {
		v.blocks[l] = &modelBlock{}
	}
	return v.blocks[l]
}

func (v *modelVolume) touched() []core.LBN { return slices.Sorted(maps.Keys(v.blocks)) }

func (v *modelVolume) clone(readOnly bool) *modelVolume {
	c := &modelVolume{sizes: []int64{v.size()}, blocks: map[core.LBN]*modelBlock{}, readOnly: readOnly}
	for l, b := range v.blocks {
		c.blocks[l] = &modelBlock{current: b.current}
	}
	return c
}

// edit is a change to a range of sectors. Without tags it writes zeros.
type edit struct {
	first, end int64
	tags       []uint32
}

func (e edit) applyTo(l core.LBN, im image) image {
	for i := range im {
		if sector := int64(l)*blockSectors + int64(i); sector >= e.first && sector < e.end {
			if im[i] = 0; e.tags != nil {
				im[i] = e.tags[sector-e.first]
			}
		}
	}
	return im
}

// each visits the blocks that an edit can change.
func (v *modelVolume) each(e edit, visit func(core.LBN, *modelBlock)) {
	first, end := core.LBN(e.first/blockSectors), core.LBN(core.CeilDiv(e.end, blockSectors))
	for l := first; l < end && e.tags != nil; l++ {
		v.block(l)
	}
	for l, b := range v.blocks {
		if l >= first && l < end {
			visit(l, b)
		}
	}
}

func (v *modelVolume) begin(e edit) {
	v.each(e, func(l core.LBN, b *modelBlock) { b.begin(func(im image) image { return e.applyTo(l, im) }) })
}

func (v *modelVolume) complete(e edit) {
	v.each(e, func(l core.LBN, b *modelBlock) {
		b.earlier = append(b.earlier, b.current)
		b.current = e.applyTo(l, b.current)
	})
}

// clip zeroes what lies beyond the volume's end.
func (v *modelVolume) clip(l core.LBN, im image) image {
	return edit{first: v.size() / catalog.SectorSize, end: catalog.MaxSize / catalog.SectorSize}.applyTo(l, im)
}

// allows reports whether block l may read as im, up to the volume's end.
func (v *modelVolume) allows(l core.LBN, im image, powerCut bool) bool {
	b, same := v.block(l), func(other image) bool { return v.clip(l, other) == v.clip(l, im) }
	return same(b.current) || slices.ContainsFunc(b.inFlight, same) || powerCut && slices.ContainsFunc(b.earlier, same)
}

// rest notes that nothing is under way.
func (v *modelVolume) rest() {
	for _, b := range v.blocks {
		b.inFlight = nil
	}
}

func (v *modelVolume) flush() {
	for _, b := range v.blocks {
		b.earlier = nil
	}
}
