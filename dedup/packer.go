package dedup

import (
	"errors"

	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/codec"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/space"
)

// CompressedSize returns the bytes that a block takes in a pool that compresses.
func CompressedSize(block []byte) int {
	var room [codec.Room]byte
	if packed := codec.Pack(room[:], block); packed != nil {
		return max(len(packed), space.MinStride)
	}
	return BlockSize
}

// packBlocks is the most that one pack holds.
const packBlocks = space.ExtentBlocks

// A packItem is verified content on its way to a new place.
type packItem struct {
	blocks.Block // as it is now; without an ID if it is new
	stored       []byte
	to           core.Location // zero once it is committed
}

// encode sets the bytes to store. It overwrites content with them.
func (k *packer) encode(it *packItem, content []byte, compress bool) {
	if it.stored = content; compress {
		if packed := codec.Pack(k.room[:], content); packed != nil {
			it.stored = content[:copy(content, packed)]
		}
	}
}

// A packer writes blocks one after the other: first the compressed ones of a
// pack, end to end, and then the others, each in a block of the device. One
// goroutine at a time may use it.
type packer struct {
	pool   *Pool
	style  space.Style
	cursor *space.Cursor
	buffer []byte
	pages  []core.PBN // of the buffer's blocks
	pinned int        // the first of those
	room   [codec.Room]byte
}

func (p *Pool) newPacker(layout space.Layout) (*packer, error) {
	buffer, err := p.packBuffers.take()
	return &packer{pool: p, style: space.Style{Layout: layout}, cursor: new(space.Cursor), buffer: buffer}, err
}

func (k *packer) close() {
	m := k.pool.meta
	m.Mu.Lock()
	m.Space.Retire(k.cursor)
	m.Mu.Unlock()
	k.pool.packBuffers.put(k.buffer)
}

// put writes up to packBlocks items, and has commitLocked adopt each new place
// or decline it. It returns the bytes written.
func (k *packer) put(items []packItem, commitLocked func(*packItem) (adopted bool, err error)) (int64, error) {
	k.pool.packing.RLock()
	defer k.pool.packing.RUnlock()
	defer k.release(items)
	if err := k.layOut(items); err != nil {
		return 0, err
	}
	for i, n := 0, 1; i < len(k.pages); i, n = i+n, 1 {
		for i+n < len(k.pages) && k.pages[i+n] == k.pages[i]+core.PBN(n) {
			n++
		}
		if _, err := k.pool.meta.Files.Device.WriteAt(k.buffer[i*BlockSize:][:n*BlockSize], k.pages[i].Offset()); err != nil {
			return 0, errors.Join(errDataWrite, core.AsNoSpace(err))
		}
	}
	return int64(len(k.pages)) * BlockSize, k.pool.commitEach(len(items), func(i int) error {
		adopted, err := commitLocked(&items[i])
		if adopted && err == nil {
			items[i].to = 0
		}
		return err
	})
}

func (k *packer) layOut(items []packItem) error {
	k.pages, k.pinned = k.pages[:0], 0
	end := 0 // of what the buffer holds
	for i := range items {
		it := &items[i]
		if len(it.stored) == BlockSize {
			continue
		}
		if end+max(len(it.stored), space.MinStride) > len(k.pages)*BlockSize {
			if err := k.addPage(true); err != nil {
				return err
			}
			// A block continues only into the next block of the same extent.
			if n := len(k.pages) - 1; n == 0 || k.pages[n] != k.pages[n-1]+1 || k.pages[n]%space.ExtentBlocks == 0 {
				end = n * BlockSize
			}
		}
		it.to = core.PackedAt(k.pages[end/BlockSize].Offset()+int64(end%BlockSize), len(it.stored))
		end += max(copy(k.buffer[end:], it.stored), space.MinStride)
	}
	for i := range items {
		if it := &items[i]; len(it.stored) == BlockSize {
			if err := k.addPage(false); err != nil {
				return err
			}
			it.to = core.At(k.pages[len(k.pages)-1])
			copy(k.buffer[(len(k.pages)-1)*BlockSize:], it.stored)
		}
	}
	return nil
}

// maxWaits bounds the wait for a free block, since the packer itself may hold the last.
const maxWaits = 200

func (k *packer) addPage(pin bool) error {
	p := k.pool
	clear(k.buffer[len(k.pages)*BlockSize:][:BlockSize]) // outside the lock, since it may fault
	for waits := 0; ; waits++ {
		err := p.place(k.cursor, func() error {
			b, err := p.meta.Space.Allocate(k.cursor, k.style)
			if err != nil {
				return err
			}
			if k.pages = append(k.pages, b); pin {
				p.meta.Space.Pin(b)
				k.pinned++
			}
			return nil
		})
		if !errors.Is(err, space.ErrHeld) {
			return err
		}
		if waits == maxWaits {
			return errHostFull
		}
		if err := p.awaitHeld(); err != nil {
			return err
		}
	}
}

// release frees the places that were not adopted.
func (k *packer) release(items []packItem) {
	m := k.pool.meta
	m.Mu.Lock()
	defer m.Mu.Unlock()
	for _, b := range k.pages[:k.pinned] {
		m.Space.Unpin(b)
	}
	for i := range items {
		if to := items[i].to; to != 0 && !to.Packed() {
			m.Space.GiveBack(to.PBN())
		}
		items[i].to = 0
	}
}

// commitEach is commit for n changes, a few in each hold of the lock.
func (p *Pool) commitEach(n int, commitLocked func(i int) error) error {
	const together = 32
	for i := 0; i < n; {
		err := p.commit(func() error {
			for end := min(i+together, n); i < end; i++ {
				if err := commitLocked(i); err != nil {
					return err
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}
