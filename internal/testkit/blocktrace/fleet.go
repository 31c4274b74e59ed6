package blocktrace

import (
	"encoding/binary"
	"hash/maphash"
	"io"

	"vhost-dedup/internal/extent"
	"vhost-dedup/internal/testkit/frontend"
)

// A Guest is a trace, and the disk on which it was recorded.
type Guest struct {
	Image *Image
	Trace Trace
}

// A Fleet makes any number of VMs out of a few recorded guests.
//
// Content that only one of those guests wrote, or only one of their images
// holds, would differ between any two real VMs. Each VM gets a version of its
// own of such a block. If all guests have one image, the VMs are its clones.
type Fleet struct {
	guests []Guest
	// ownBlocks are the blocks of each image that no other has, such as its inodes.
	ownBlocks map[*Image]map[int64]bool
	written   owners
}

// A digest stands for a block's content. A collision can only make VMs share
// a block too many, and never hides a wrong read.
type digest uint64

var digestSeed = maphash.MakeSeed()

func digestOf(block []byte) digest { return digest(maphash.Bytes(digestSeed, block)) }

// owners leads from content to the only guest that has it, or to severalOwners.
type owners map[digest]int

const severalOwners = -1

func (o owners) add(content digest, guest int) {
	if first, seen := o[content]; seen && first != guest {
		guest = severalOwners
	}
	o[content] = guest
}

// NewFleet compares the guests' images, and what they wrote.
func NewFleet(guests ...Guest) *Fleet {
	f := &Fleet{guests: guests, written: owners{}}
	images := map[*Image]int{}
	for i, g := range guests {
		images[g.Image] = i
		for _, r := range g.Trace {
			for off := 0; off < len(r.Data); off += blockSize {
				f.written.add(digestOf(r.Data[off:][:blockSize]), i)
			}
		}
	}
	if len(images) > 1 {
		f.ownBlocks = findOwnBlocks(images)
	}
	return f
}

// findOwnBlocks takes each image with the index of one of its guests.
func findOwnBlocks(images map[*Image]int) map[*Image]map[int64]bool {
	held := owners{}
	for im, guest := range images {
		for _, block := range im.dataBlocks {
			held.add(digestOf(block), guest)
		}
	}
	own := map[*Image]map[int64]bool{}
	for im := range images {
		own[im] = map[int64]bool{}
		for n, block := range im.dataBlocks {
			if !extent.IsZero(block) && held[digestOf(block)] != severalOwners {
				own[im][n] = true
			}
		}
	}
	return own
}

// WorkingSet returns the bytes of distinct content that the recorded guests read from their images.
func (f *Fleet) WorkingSet() int64 {
	read := map[digest]bool{}
	for _, g := range f.guests {
		for _, r := range g.Trace {
			for n, end := r.blocks(); r.Type == frontend.Read && n < end; n++ {
				if block := g.Image.block(n); !extent.IsZero(block) {
					read[digestOf(block)] = true
				}
			}
		}
	}
	return int64(len(read)) * blockSize
}

// A VM is one member of a fleet.
type VM struct {
	Guest
	fleet *Fleet
	id    int
}

// VM returns the fleet's i-th member. They take the recorded guests in turn.
func (f *Fleet) VM(i int) VM { return VM{f.guests[i%len(f.guests)], f, i} }

// Personalize turns a copy of vm's image into its disk. The copy may have been
// the disk of another VM with that image.
func (vm VM) Personalize(disk io.WriterAt) error {
	block := make([]byte, blockSize)
	for n := range vm.fleet.ownBlocks[vm.Image] {
		if _, err := disk.WriteAt(vm.installed(n, block), n*blockSize); err != nil {
			return err
		}
	}
	return nil
}

// installed returns block n as it is before the VM starts. It may use scratch.
func (vm VM) installed(n int64, scratch []byte) []byte {
	if !vm.fleet.ownBlocks[vm.Image][n] {
		return vm.Image.block(n)
	}
	copy(scratch, vm.Image.block(n))
	vm.stamp(scratch, 0)
	return scratch
}

// fillWritten fills block with what the i-th request writes to block n. Only
// the last content of each block was recorded, so an earlier one is made distinct.
func (vm VM) fillWritten(block []byte, i int, n int64, last bool) {
	r := vm.Trace[i]
	copy(block, r.Data[n*blockSize-r.Offset:][:blockSize])
	switch {
	case !last:
		vm.stamp(block, i+1)
	case !extent.IsZero(block) && vm.fleet.written[digestOf(block)] != severalOwners:
		vm.stamp(block, 0)
	}
}

// stamp makes a block the VM's own, and leaves it as compressible as it was.
// Blocks that were equal stay so if they get the same version.
func (vm VM) stamp(block []byte, version int) {
	const mix = 0x9e3779b97f4a7c15 // odd, so stamps differ; large, so none is a neighbouring counter
	stamp := (uint64(vm.id+1)<<32 | uint64(version)) * mix
	binary.LittleEndian.PutUint64(block, binary.LittleEndian.Uint64(block)^stamp)
}
