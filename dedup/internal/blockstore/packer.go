package blockstore

import (
	"errors"

	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/codec"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/ledger"
	"vhost-dedup/dedup/internal/space"
)

// CompressedSize returns the bytes that a block takes in a pool that compresses.
func CompressedSize(block []byte) int {
	var room [codec.Room]byte
	if packed := codec.Pack(room[:], block); packed != nil {
		return max(len(packed), space.MinStride)
	}
	return core.BlockSize
}

// The most that one pack holds.
const (
	PackBlocks = space.ExtentBlocks
	PackBytes  = PackBlocks * core.BlockSize
)

// Compresses reports whether blocks that are laid out in order are also compressed.
func (s *Store) Compresses() bool { return s.compress }

// CompactFlags are those of a block that the compactor has no more use for.
func (s *Store) CompactFlags() blocks.Flags {
	if s.compress {
		return blocks.Placed | blocks.Tried
	}
	return blocks.Placed
}

// A PackItem is verified content on its way to a new place.
type PackItem struct {
	blocks.Block               // as it is now; without an ID if it is new
	To           core.Location // zero once it is committed
	stored       []byte
}

// Length is the bytes that it will take.
func (it *PackItem) Length() int { return len(it.stored) }

// A Packer writes blocks one after the other: first the compressed ones of a
// pack, end to end, and then the others, each in a block of the device. One
// goroutine at a time may use it.
type Packer struct {
	// Cursor may be replaced by one that outlasts the packer, to go on where that ended.
	Cursor *space.Cursor

	store  *Store
	layout space.Layout
	buffer []byte
	pages  []core.PBN // of the buffer's blocks
	pinned int        // the first of those
	room   [codec.Room]byte
}

// NewPacker takes memory, which Close gives back.
func (s *Store) NewPacker(layout space.Layout) (*Packer, error) {
	buffer, err := s.Buffers.Take()
	return &Packer{Cursor: new(space.Cursor), store: s, layout: layout, buffer: buffer}, err
}

// Close also returns the cursor's unused blocks.
func (k *Packer) Close() {
	k.store.ledger.Exclusive(func(tx *ledger.Tx) { tx.Space.Retire(k.Cursor) })
	k.store.Buffers.Put(k.buffer)
}

// Encode prepares a block for Put. It overwrites content with the bytes to store.
func (k *Packer) Encode(b blocks.Block, content []byte, compress bool) PackItem {
	if compress {
		if packed := codec.Pack(k.room[:], content); packed != nil {
			content = content[:copy(content, packed)]
		}
	}
	return PackItem{Block: b, stored: content}
}

// Put writes up to PackBlocks items, and has commit adopt each new place or decline
// it. It returns the bytes written.
func (k *Packer) Put(items []PackItem, commit func(*ledger.Tx, *PackItem) (adopted bool, err error)) (int64, error) {
	s := k.store
	s.packing.RLock()
	defer s.packing.RUnlock()
	defer s.ledger.Exclusive(func(tx *ledger.Tx) { k.release(tx, items) })
	if err := k.layOut(items); err != nil {
		return 0, err
	}
	for i, n := 0, 1; i < len(k.pages); i, n = i+n, 1 {
		for i+n < len(k.pages) && k.pages[i+n] == k.pages[i]+core.PBN(n) {
			n++
		}
		if _, err := s.files.Device.WriteAt(k.buffer[i*core.BlockSize:][:n*core.BlockSize], k.pages[i].Offset()); err != nil {
			return 0, writeError(err)
		}
	}
	return int64(len(k.pages)) * core.BlockSize, s.ledger.UpdateEach(len(items), func(tx *ledger.Tx, i int) error {
		adopted, err := commit(tx, &items[i])
		if adopted && err == nil {
			items[i].To = 0
		}
		return err
	})
}

func (k *Packer) layOut(items []PackItem) error {
	k.pages, k.pinned = k.pages[:0], 0
	end := 0 // of what the buffer holds
	for i := range items {
		it := &items[i]
		if len(it.stored) == core.BlockSize {
			continue
		}
		if end+max(len(it.stored), space.MinStride) > len(k.pages)*core.BlockSize {
			if err := k.addPage(true); err != nil {
				return err
			}
			// A block continues only into the next block of the same extent.
			if n := len(k.pages) - 1; n == 0 || k.pages[n] != k.pages[n-1]+1 || k.pages[n]%space.ExtentBlocks == 0 {
				end = n * core.BlockSize
			}
		}
		it.To = core.PackedAt(k.pages[end/core.BlockSize].Offset()+int64(end%core.BlockSize), len(it.stored))
		end += max(copy(k.buffer[end:], it.stored), space.MinStride)
	}
	for i := range items {
		if it := &items[i]; len(it.stored) == core.BlockSize {
			if err := k.addPage(false); err != nil {
				return err
			}
			it.To = core.At(k.pages[len(k.pages)-1])
			copy(k.buffer[(len(k.pages)-1)*core.BlockSize:], it.stored)
		}
	}
	return nil
}

// maxWaits bounds the wait for a free block, since the packer itself may hold the last.
const maxWaits = 200

func (k *Packer) addPage(pin bool) error {
	l := k.store.ledger
	clear(k.buffer[len(k.pages)*core.BlockSize:][:core.BlockSize]) // outside the lock, since it may fault
	for waits := 0; ; waits++ {
		err := l.Allocate(k.Cursor, func(tx *ledger.Tx) error {
			b, err := tx.Space.Allocate(k.Cursor, k.layout)
			if err != nil {
				return err
			}
			if k.pages = append(k.pages, b); pin {
				tx.Space.Pin(b)
				k.pinned++
			}
			return nil
		})
		if !errors.Is(err, space.ErrHeld) {
			return err
		}
		if waits == maxWaits {
			return core.ErrHostFull
		}
		if err := l.AwaitHeld(); err != nil {
			return err
		}
	}
}

// release frees the places that were not adopted.
func (k *Packer) release(tx *ledger.Tx, items []PackItem) {
	for _, b := range k.pages[:k.pinned] {
		tx.Space.Unpin(b)
	}
	for i := range items {
		if to := items[i].To; to != 0 && !to.Packed() {
			tx.Space.GiveBack(to.PBN())
		}
		items[i].To = 0
	}
}
