package dedup

import (
	"cmp"
	"slices"

	"vhost-dedup/dedup/internal/diskio"
)

// diskQueue turns slots into as few disk requests as it can.
type diskQueue struct {
	ring          diskio.Ring
	slots         *slotSupply
	noBuffer      func(*slot) // takes a read that needs one more than there is
	reads, writes []*slot     // not submitted yet
	transfers     []*transfer // by Op.Tag; at most diskio.RingDepth
	idle          []*transfer
	writesFirst   bool
	waited        int          // passes since writes began to gather
	reaped        []*diskio.Op // finished, and not handled yet
}

// transfer is one disk request, for adjacent blocks of the device.
type transfer struct {
	op    diskio.Op
	slots []*slot
	pages int
	// staged says that the slots' buffers take pages that are not their blocks,
	// since some are compressed. That can need one buffer more.
	staged bool
	extra  *slot
	// pair takes both pages of a lone block that straddles them. The disk then
	// fills one buffer, and the block is decoded from there.
	pair *slot
}

// maxStaged bounds the pages of such a transfer.
const maxStaged = 64

func (t *transfer) page(i int) []byte {
	if t.pair != nil {
		return t.pair.data[i*BlockSize : (i+1)*BlockSize]
	}
	if i == len(t.slots) {
		return t.extra.data
	}
	return t.slots[i].data
}

// cover returns how many slots one transfer can take, and its pages.
func cover(slots []*slot, write bool) (n, pages int, staged bool) {
	first := slots[0].place
	for end := first; n < min(len(slots), diskio.MaxBuffers); n++ {
		s := slots[n]
		packed := !write && s.stored.Location.Packed()
		next := s.place + 1
		if packed {
			next = max(s.stored.Location.End(), end)
		}
		fits := s.place == end || packed && staged && s.place >= first && s.place < end
		if n > 0 && (!fits || (staged || packed) && int(next-first) > min(n+2, maxStaged)) {
			break
		}
		end, pages, staged = next, int(next-first), staged || packed
	}
	return n, pages, staged
}

func (d *diskQueue) underway() int { return len(d.transfers) - len(d.idle) }

// While requests keep arriving, writes wait a few passes for company: a larger
// disk request costs little more than a small one. While a large write is being
// hashed they wait longer, for the rest of it.
const (
	gatherBlocks  = 16
	gatherPasses  = 8
	hashingPasses = 64
)

// gathers counts a pass, and reports whether the writes should wait for another.
func (d *diskQueue) gathers(arriving, hashing bool) bool {
	d.waited++
	return len(d.reads) == 0 && (hashing && len(d.writes) < diskio.MaxBuffers && d.waited < hashingPasses ||
		arriving && len(d.writes) < gatherBlocks && d.waited < gatherPasses)
}

// submit starts what the ring has room for, and reports whether there was any.
// If more requests are arriving, the caller must call again without sleeping.
func (d *diskQueue) submit(c *Counters, arriving, hashing bool) bool {
	if len(d.reads)+len(d.writes) == 0 || d.gathers(arriving, hashing) {
		return false
	}
	d.waited = 0
	// With a backlog, blocks go in order of arrival and reads and writes take
	// turns, so that none waits for ever.
	if len(d.reads)+len(d.writes) <= diskio.RingDepth-d.underway() {
		slices.SortFunc(d.reads, func(a, b *slot) int { return cmp.Compare(a.stored.Location.Offset(), b.stored.Location.Offset()) })
	}
	var writes int64
	if d.writesFirst {
		writes = d.start(&d.writes, true)
	}
	reads := d.start(&d.reads, false)
	writes += d.start(&d.writes, true)
	if reads+writes == 0 {
		return false
	}
	d.writesFirst = !d.writesFirst
	c.DiskReads += reads
	c.DiskWrites += writes
	d.ring.Submit()
	return true
}

func (d *diskQueue) start(list *[]*slot, write bool) (started int64) {
	slots := *list
	for len(slots) > 0 && d.underway() < diskio.RingDepth {
		n, pages, staged := cover(slots, write)
		var extra, pair *slot
		if n == 1 && pages == 2 {
			pair = d.slots.takePair()
		}
		if pages > n && pair == nil {
			if extra = d.slots.take(); extra == nil {
				d.noBuffer(slots[0])
				slots = slots[1:]
				continue
			}
		}
		t := d.takeTransfer()
		t.op.Write, t.op.Offset = write, slots[0].place.Offset()
		t.slots, t.pages, t.staged, t.extra, t.pair = append(t.slots[:0], slots[:n]...), pages, staged, extra, pair
		if t.op.Buffers = appendBuffers(t.op.Buffers[:0], t.slots[:min(n, pages)]); extra != nil {
			t.op.Buffers = append(t.op.Buffers, extra.data)
		} else if pair != nil {
			t.op.Buffers[0] = pair.data[:2*BlockSize]
		}
		d.ring.Start(&t.op)
		slots = slots[n:]
		started++
	}
	*list = append((*list)[:0], slots...)
	return started
}

// appendBuffers lists the slots' buffers, joining those adjacent in memory.
func appendBuffers(buffers [][]byte, slots []*slot) [][]byte {
	for i, s := range slots {
		if i > 0 && s.chunk == slots[i-1].chunk && s.index == slots[i-1].index+1 {
			last := &buffers[len(buffers)-1]
			*last = (*last)[:len(*last)+BlockSize]
		} else {
			buffers = append(buffers, s.data)
		}
	}
	return buffers
}

func (d *diskQueue) takeTransfer() *transfer {
	if n := len(d.idle); n > 0 {
		t := d.idle[n-1]
		d.idle = d.idle[:n-1]
		return t
	}
	t := &transfer{op: diskio.Op{Tag: len(d.transfers)}}
	d.transfers = append(d.transfers, t)
	return t
}

// reapBlocks is how many blocks one pass takes back from the disk. Disks finish
// requests in bursts; answering the first few at once lets the guest refill the
// disk's queue while the rest are verified.
// Compressed blocks make the processor the limit, not the disk. Then it pays to
// take more, and have the next requests share a submission.
const reapBlocks, reapPacked = 8, 16

// reap passes some finished transfers to ended, and reports whether there was any.
func (d *diskQueue) reap(ended func(*transfer)) bool {
	if d.underway() == 0 {
		return false
	}
	d.reaped = d.ring.Reap(d.reaped)
	n := 0
	for blocks, most := 0, reapBlocks; n < len(d.reaped) && blocks < most; n++ {
		t := d.transfers[d.reaped[n].Tag]
		if blocks += len(t.slots); t.staged {
			most = reapPacked
		}
		if ended(t); t.extra != nil {
			d.slots.put(t.extra)
		} else if t.pair != nil {
			d.slots.putPair(t.pair)
		}
		d.idle = append(d.idle, t)
	}
	d.reaped = slices.Delete(d.reaped, 0, n)
	return n > 0
}
