package blockstore

import (
	"vhost-dedup/dedup/internal/codec"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/diskio"
	"vhost-dedup/dedup/internal/hostcache"
	"vhost-dedup/internal/base/prefetch"
)

// A transfer is one disk request, for adjacent blocks of the device.
type transfer struct {
	op     diskio.Op
	blocks []*IO
	pages  int
	// staged says that the buffers take pages that are not their blocks, since some
	// are compressed. That can need a spare one.
	staged bool
	spare  *IO
	// pair says that the spare takes both pages of a lone block that straddles them.
	// The disk then fills one buffer, and the block is decoded from there.
	pair bool
}

// maxStaged bounds the pages of such a transfer.
const maxStaged = 64

func (t *transfer) page(i int) []byte {
	if t.pair {
		return t.spare.Data[i*core.BlockSize : (i+1)*core.BlockSize]
	}
	if i == len(t.blocks) {
		return t.spare.Data
	}
	return t.blocks[i].Data
}

// cover returns how many blocks one transfer can take, and its pages.
func cover(list []*IO, write bool) (n, pages int, staged bool) {
	first := list[0].Place
	for end := first; n < min(len(list), diskio.MaxBuffers); n++ {
		b := list[n]
		packed := !write && b.Stored.Location.Packed()
		next := b.Place + 1
		if packed {
			next = max(b.Stored.Location.End(), end)
		}
		fits := b.Place == end || packed && staged && b.Place >= first && b.Place < end
		if n > 0 && (!fits || (staged || packed) && int(next-first) > min(n+2, maxStaged)) {
			break
		}
		end, pages, staged = next, int(next-first), staged || packed
	}
	return n, pages, staged
}

func (c *Client) start(waiting *[]*IO, write bool) (started int64) {
	list := *waiting
	for len(list) > 0 && c.Underway() < diskio.RingDepth {
		n, pages, staged := cover(list, write)
		var spare *IO
		if n == 1 && pages == 2 {
			spare = c.spares.TakeSpare(true)
		}
		pair := spare != nil
		if pages > n && !pair {
			if spare = c.spares.TakeSpare(false); spare == nil {
				list[0].Owner.ReadEnded(false)
				list = list[1:]
				continue
			}
		}
		t := c.takeTransfer()
		t.op.Write, t.op.Offset = write, list[0].Place.Offset()
		t.blocks, t.pages, t.staged, t.spare, t.pair = append(t.blocks[:0], list[:n]...), pages, staged, spare, pair
		if t.op.Buffers = appendBuffers(t.op.Buffers[:0], t.blocks[:min(n, pages)]); pair {
			t.op.Buffers[0] = spare.Data[:2*core.BlockSize]
		} else if spare != nil {
			t.op.Buffers = append(t.op.Buffers, spare.Data)
		}
		c.ring.Start(&t.op)
		list = list[n:]
		started++
	}
	*waiting = append((*waiting)[:0], list...)
	return started
}

// appendBuffers joins those that are adjacent in memory.
func appendBuffers(buffers [][]byte, list []*IO) [][]byte {
	for _, b := range list {
		if i := len(buffers) - 1; i >= 0 {
			if last, n := buffers[i], len(buffers[i]); n < cap(last) && &last[:n+1][n] == &b.Data[0] {
				buffers[i] = last[:n+core.BlockSize]
				continue
			}
		}
		buffers = append(buffers, b.Data)
	}
	return buffers
}

func (c *Client) takeTransfer() *transfer {
	if n := len(c.idle); n > 0 {
		t := c.idle[n-1]
		c.idle = c.idle[:n-1]
		return t
	}
	t := &transfer{op: diskio.Op{Tag: len(c.transfers)}}
	c.transfers = append(c.transfers, t)
	return t
}

func (c *Client) end(t *transfer) {
	if t.op.Write {
		err := writeError(t.op.Err)
		for _, b := range t.blocks {
			b.Owner.WriteEnded(err)
		}
	} else {
		c.endRead(t)
	}
	if t.spare != nil {
		c.spares.PutSpare(t.spare, t.pair)
	}
	c.idle = append(c.idle, t)
}

func (c *Client) endRead(t *transfer) {
	s, first := c.store, t.blocks[0].Place
	cached := s.cache != nil && t.op.Err == nil && (!t.blocks[0].Owner.Scans() || s.Kind() == DiskSeeks)
	if s.cache != nil {
		s.NoteMisses(1)
	}
	for i := 0; i < t.pages && cached; i++ {
		s.cache.Insert(hostcache.KeyOf(first+core.PBN(i), c.CacheOwner), t.page(i), true)
	}
	pages := c.stage(t)
	for _, b := range t.blocks {
		b.cached = cached
		b.Owner.ReadEnded(t.op.Err == nil && (!t.staged || codec.Unpack(b.Data, b.Stored.Location.In(pages, first))))
	}
}

// staging returns room for the pages of one read of compressed blocks.
func (c *Client) staging() []byte {
	if c.staged == nil {
		c.staged = make([]byte, maxStaged*core.BlockSize)
	}
	return c.staged
}

// stage returns the pages of a read of compressed blocks in one piece, and out of
// the buffers, which are about to get the blocks.
func (c *Client) stage(t *transfer) (pages []byte) {
	switch at, first := t.blocks[0].Stored.Location, t.blocks[0].Place; {
	case !t.staged:
	case t.pair:
		pages = t.op.Buffers[0]
		prefetch.Slice(at.In(pages, first))
	case len(t.blocks) == 1 && t.pages == 1:
		pages = c.staging()
		copy(at.In(pages, first), at.In(t.page(0), first))
	default:
		pages = c.staging()
		for i := range t.pages {
			copy(pages[i*core.BlockSize:], t.page(i))
		}
	}
	return pages
}
