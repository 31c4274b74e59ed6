package space

import (
	"math/bits"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/pager"
)

// The data device is allocated in extents of 1 MiB. A region is 64 extents,
// and its bits fill the first 256 words of one page of the space table.
// Extent zero holds the label.
const (
	extentWords   = 4
	ExtentBlocks  = extentWords * 64
	ExtentBytes   = ExtentBlocks * core.BlockSize
	regionExtents = 64
	RegionBlocks  = regionExtents * ExtentBlocks

	FirstBlock = core.PBN(ExtentBlocks)
	MaxRegions = 1 << core.NumberBits / RegionBlocks
)

type extentID uint64

func extentOf(b core.PBN) extentID   { return extentID(b / ExtentBlocks) }
func (e extentID) first() core.PBN   { return core.PBN(e) * ExtentBlocks }
func (e extentID) region() uint64    { return uint64(e / regionExtents) }
func (e extentID) bit() uint64       { return 1 << (e % regionExtents) }
func (e extentID) firstWord() uint64 { return uint64(e%regionExtents) * extentWords }

// blockMask has a bit for each block of an extent.
type blockMask [extentWords]uint64

// bitOf returns where a block is in the masks.
func bitOf(b core.PBN) (e extentID, word int, bit uint64) {
	return extentOf(b), int(b % ExtentBlocks / 64), 1 << (b % 64)
}

func (m *blockMask) empty() bool { return m[0]|m[1]|m[2]|m[3] == 0 }

var fullMask = blockMask{}.inverse()

func (m blockMask) inverse() blockMask { return blockMask{^m[0], ^m[1], ^m[2], ^m[3]} }

func (m blockMask) union(o blockMask) blockMask {
	return blockMask{m[0] | o[0], m[1] | o[1], m[2] | o[2], m[3] | o[3]}
}

func (m blockMask) count() (n int64) {
	for _, w := range m {
		n += int64(bits.OnesCount64(w))
	}
	return n
}

// inUse reads an extent's bits from its region's page.
func (e extentID) inUse(p *pager.Page) (m blockMask) {
	for i := range m {
		m[i] = p.Word(e.firstWord() + uint64(i))
	}
	return m
}
