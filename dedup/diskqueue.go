package dedup

import (
	"cmp"
	"slices"

	"vhost-dedup/dedup/internal/diskio"
)

// diskQueue turns slots into as few disk requests as it can.
type diskQueue struct {
	ring          diskio.Ring
	reads, writes []*slot     // not submitted yet
	transfers     []*transfer // by Op.Tag; at most diskio.RingDepth
	idle          []*transfer
	writesFirst   bool
	waited        int          // passes since writes began to gather
	reaped        []*diskio.Op // finished, and not handled yet
}

// transfer is one disk request, for adjacent blocks.
type transfer struct {
	op    diskio.Op
	slots []*slot
}

func (d *diskQueue) underway() int { return len(d.transfers) - len(d.idle) }

// While requests keep arriving, writes wait a few passes for company: a larger
// disk request costs little more than a small one.
const (
	gatherBlocks = 16
	gatherPasses = 8
)

// submit starts what the ring has room for, and reports whether there was any.
// If more requests are arriving, the caller must call again without sleeping.
func (d *diskQueue) submit(c *Counters, arriving bool) bool {
	if len(d.reads)+len(d.writes) == 0 {
		return false
	}
	if d.waited++; arriving && len(d.reads) == 0 && len(d.writes) < gatherBlocks && d.waited < gatherPasses {
		return false
	}
	d.waited = 0
	// With a backlog, blocks go in order of arrival and reads and writes take
	// turns, so that none waits for ever.
	if len(d.reads)+len(d.writes) <= diskio.RingDepth-d.underway() {
		slices.SortFunc(d.reads, func(a, b *slot) int { return cmp.Compare(a.place, b.place) })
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
	for ; len(slots) > 0 && d.underway() < diskio.RingDepth; started++ {
		n := 1
		for n < min(len(slots), diskio.MaxBuffers) && slots[n].place == slots[n-1].place+1 {
			n++
		}
		t := d.takeTransfer()
		t.op.Write, t.op.Offset = write, slots[0].place.Offset()
		t.slots = append(t.slots[:0], slots[:n]...)
		t.op.Buffers = appendBuffers(t.op.Buffers[:0], t.slots)
		d.ring.Start(&t.op)
		slots = slots[n:]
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
const reapBlocks = 4

// reap passes some finished transfers to ended, and reports whether there was any.
func (d *diskQueue) reap(ended func(*diskio.Op, []*slot)) bool {
	if d.underway() == 0 {
		return false
	}
	d.reaped = d.ring.Reap(d.reaped)
	n := 0
	for blocks := 0; n < len(d.reaped) && blocks < reapBlocks; n++ {
		t := d.transfers[d.reaped[n].Tag]
		blocks += len(t.slots)
		ended(&t.op, t.slots)
		d.idle = append(d.idle, t)
	}
	d.reaped = slices.Delete(d.reaped, 0, n)
	return n > 0
}
