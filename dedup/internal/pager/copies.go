package pager

import (
	"errors"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/diskio"
)

// Replay needs every page that a change since the checkpoint has needed. In a large pool those
// lie a seek apart, so each is also copied, as the checkpoint has it, to a ring that can be read
// in order. A copy counts only if the directory vouches for it, so the ring is never synced,
// and any part of it may be lost.
const (
	ringPages = 1 << 16
	// maxStaged wait to be written. Further pages get no copy.
	maxStaged = 512
	// copiesBatch are written together. A kill loses fewer, and replay seeks to those.
	copiesBatch = 16
)

// CopyPosition counts the copies since the pool was made.
type CopyPosition uint64

// Copies is that ring.
type Copies struct {
	// MinPages is the size of Entries from which copies are worth writing.
	MinPages uint64
	// Unneeded is set during a change that is not in the journal.
	Unneeded bool
	// Staged is called under the lock when Write is due.
	Staged func()
	// History is the journal's checksum at the last checkpoint that has begun. Each copy has 24 bits
	// of it above its table's number, since a pool that has diverged from this one has the same generations.
	History uint32

	pager *Pager
	file  diskio.File // nil if it could not be made

	// These require the lock.
	tail, head CopyPosition // where replay would begin; after the last that is staged
	staged     []byte

	spare    []byte // these two are Write's
	unwaited int
}

// NewCopies takes the position that the last checkpoint has.
func NewCopies(p *Pager, file diskio.File, tail CopyPosition) *Copies {
	return &Copies{pager: p, file: file, tail: tail, head: tail, Staged: func() {}}
}

// NoteNeeded says that replay will need a page. Each page that changes is noted anyway.
func (p *Pager) NoteNeeded(r Ref) {
	c, f := p.Copies, &p.frames[r.frame]
	if c == nil || c.Unneeded || f.copiedIn == p.round || f.state == dirty || f.madeUp {
		return
	}
	f.copiedIn = p.round
	t, g := f.key.table(), r.generation()
	if f.state != clean {
		g = p.running.generation
	} else if !p.Written(t, f.key.number()) {
		return
	}
	if p.Alone || c.file == nil || t == Directory || t.derived() || p.End(Entries) < c.MinPages ||
		len(c.staged) == maxStaged*core.BlockSize || c.head-c.tail >= ringPages {
		return
	}
	c.staged, c.head = append(c.staged, r.Page[:]...), c.head+1
	staged := (*Page)(c.staged[len(c.staged)-core.BlockSize:])
	staged.label(f.key, g)
	core.LE.PutUint32(staged[4:], c.History<<8|uint32(t))
	if len(c.staged) == copiesBatch*core.BlockSize {
		c.Staged()
	}
}

// Head is where the copies of a checkpoint that begins now will start.
func (c *Copies) Head() CopyPosition { return c.head }

// Release says that a checkpoint is durable, with the Head that it began with.
func (c *Copies) Release(tail CopyPosition) { c.tail = tail }

// checksum differs from one lap of the ring to the next.
func (c *Copies) checksum(at CopyPosition, page *Page) uint32 {
	return core.Checksum(c.pager.tables[Entries].seed+1+uint32(at/ringPages), page[4:])
}

// Write writes what is staged or, if the filesystem has no room to spare, discards the
// ring. The caller lacks the lock, and one calls at a time.
func (c *Copies) Write(room bool) error {
	var at CopyPosition
	c.pager.locked(func() {
		c.staged, c.spare = c.spare[:0], c.staged
		at = c.head - CopyPosition(len(c.spare)/core.BlockSize)
	})
	if !room {
		c.Discard()
		return nil
	}
	for rest := c.spare; len(rest) > 0; {
		n := min(len(rest)/core.BlockSize, int(ringPages-at%ringPages))
		for i := range n {
			page := (*Page)(rest[i*core.BlockSize:])
			core.LE.PutUint32(page[:], c.checksum(at, page))
		}
		if _, err := c.file.WriteAt(rest[:n*core.BlockSize], int64(at%ringPages)*core.BlockSize); errors.Is(core.AsNoSpace(err), core.ErrNoSpace) {
			c.Discard()
			return nil
		} else if err != nil {
			return err
		}
		rest, at = rest[n*core.BlockSize:], at+CopyPosition(n)
	}
	// What has reached the disk need not stay in the kernel's cache.
	if c.unwaited += len(c.spare); c.unwaited >= windowBytes {
		c.unwaited = 0
		c.file.Forget()
		c.file.StartSync()
	}
	return nil
}

// Load brings the copies since the last checkpoint into memory, as far as there is room. It requires Alone.
func (c *Copies) Load() {
	c.load()
	// After a restore of the other files, what lies beyond may have generations that are yet to be used again.
	from, to := int64(c.head%ringPages), int64(c.tail%ringPages)
	switch {
	case c.head-c.tail >= ringPages:
	case from < to:
		c.release(from, to)
	default:
		c.release(from, ringPages)
		c.release(0, to)
	}
}

func (c *Copies) load() {
	p, buffer := c.pager, make([]byte, windowBytes)
	for size := copiesBatch; c.file != nil && c.head-c.tail < ringPages; size = min(2*size, windowBytes/core.BlockSize) {
		size := min(size, int(ringPages-c.head%ringPages))
		n, _ := c.file.ReadUncached(buffer[:size*core.BlockSize], int64(c.head%ringPages)*core.BlockSize)
		for i := range size {
			page := (*Page)(buffer[i*core.BlockSize:])
			if (i+1)*core.BlockSize > n || core.LE.Uint32(page[:]) != c.checksum(c.head, page) {
				return
			}
			// The first copy vouches for the rest, which may be of a checkpoint that was cut short.
			history, id := page.table()&^0xff, page.table()&0xff
			if c.head == c.tail && history != c.History<<8 || id >= uint32(Tables) {
				return
			}
			core.LE.PutUint32(page[4:], id)
			c.head++
			if t := p.tables[page.table()]; t.Written.Has(page.number()) && p.loaded < p.budget {
				_, _ = p.current(t, page.number()) // offer loads nothing
				p.offer(t, page)
			}
		}
	}
}

// Discard gives the ring's space back to the host.
func (c *Copies) Discard() { c.release(0, ringPages) }

func (c *Copies) release(from, to int64) {
	if c.file == nil || from == to {
		return
	}
	if size, err := c.file.Size(); err == nil && size > from*core.BlockSize {
		_ = c.file.Release(from*core.BlockSize, (to-from)*core.BlockSize)
	}
}
