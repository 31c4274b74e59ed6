package blockstore

import (
	"cmp"
	"fmt"
	"slices"

	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/diskio"
	"vhost-dedup/dedup/internal/intentlog"
)

// An IO is one block on its way from or to the device.
type IO struct {
	// Data is private memory outside the Go heap. Its capacity reaches over any
	// buffers that follow it, so that those can be joined.
	Data   []byte
	Stored blocks.Block // to read
	Place  core.PBN     // where that begins, or where to write
	Owner  Owner
	// Logged is set by a write that went to the intent log, until the block is stored or dropped.
	Logged *intentlog.Block

	cached  bool // the pages of its read went to the host cache
	follows bool // on the device, the block that its client read before
}

// An Owner hears what has become of its IO. Only Scans and WindowEnded come from another
// goroutine than the client's.
type Owner interface {
	// Scans reports whether the block will not be read again soon.
	Scans() bool
	// ReadEnded has content that the owner must verify, or without ok none.
	ReadEnded(ok bool)
	WriteEnded(err error)
	// SkipWindow says that the block gains nothing from read-ahead.
	SkipWindow()
	// WindowEnded has verified content, unless it failed.
	WindowEnded(WindowOutcome)
}

// Spares lends buffers to reads of compressed blocks, which can cover more pages than
// they have blocks.
type Spares interface {
	// TakeSpare returns the first of one or two adjacent buffers, or nil.
	TakeSpare(pair bool) *IO
	PutSpare(b *IO, pair bool)
}

// A Client is one event loop's way to the stored bytes. It turns blocks into as few
// requests to the disk as it can, and never waits. One goroutine at a time may use it.
type Client struct {
	Meter *core.Meter // of the volume that it reads for
	// CacheOwner keeps a private volume's pages in the host cache apart. It is zero for any other.
	CacheOwner core.VolumeID

	store  *Store
	ring   diskio.Ring
	spares Spares
	ahead  readAhead
	staged []byte // see staging

	reads, writes []*IO       // not submitted yet
	transfers     []*transfer // by Op.Tag; at most diskio.RingDepth
	idle          []*transfer
	writesFirst   bool
	waited        int          // passes since writes began to gather
	reaped        []*diskio.Op // finished, and not handled yet
}

// NewClient takes descriptors, which Close gives back.
func (s *Store) NewClient(spares Spares) (*Client, error) {
	ring, err := s.files.Device.NewRing()
	if err != nil {
		return nil, err
	}
	return &Client{store: s, ring: ring, spares: spares, ahead: readAhead{allowance: firstAllowance}}, nil
}

// Close requires that nothing is under way.
func (c *Client) Close() error { return c.ring.Close() }

// FD is readable when Reap has work.
func (c *Client) FD() int { return c.ring.FD() }

// Read adds a read for the next Submit.
func (c *Client) Read(b *IO) { c.reads = append(c.reads, b) }

// Write adds a write of b as it is.
func (c *Client) Write(b *IO) { c.writes = append(c.writes, b) }

// Log is Write by way of the intent log, and ends at once. If the log declines, it is Write.
func (c *Client) Log(b *IO) {
	if b.Logged = c.store.ledger.Intents.Append(b.Data); b.Logged == nil {
		c.Write(b)
	} else {
		b.Owner.WriteEnded(nil)
	}
}

// ReadLogged fills b with a block that waits for write-back, verified, and reports whether it could.
func (c *Client) ReadLogged(b *IO) bool {
	s := c.store
	return s.ledger.Intents.Read(b.Place, b.Data) && s.Fingerprint(b.Data) == b.Stored.Fingerprint
}

// Rewrite repeats a write that found no room, and waits for it.
func (s *Store) Rewrite(b *IO) error { return writeError(s.files.RewriteData(b.Data, b.Place)) }

func writeError(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%w: %w", core.ErrDataWrite, core.AsNoSpace(err))
}

// Underway counts the requests that the disk has.
func (c *Client) Underway() int { return len(c.transfers) - len(c.idle) }

// While requests keep arriving, writes wait a few passes for company: a larger
// disk request costs little more than a small one. While a large write is being
// hashed they wait longer, for the rest of it.
const (
	gatherBlocks  = 16
	gatherPasses  = 8
	hashingPasses = 64
)

// gathers counts a pass, and reports whether the writes should wait for another.
func (c *Client) gathers(arriving, hashing bool) bool {
	c.waited++
	return len(c.reads) == 0 && (hashing && len(c.writes) < diskio.MaxBuffers && c.waited < hashingPasses ||
		arriving && len(c.writes) < gatherBlocks && c.waited < gatherPasses)
}

// Submit starts what the ring has room for, and reports whether there was any.
// If more requests are arriving, the caller must call again without sleeping.
func (c *Client) Submit(count *core.Counters, arriving, hashing bool) bool {
	if len(c.reads)+len(c.writes) == 0 || c.gathers(arriving, hashing) {
		return false
	}
	c.waited = 0
	// With a backlog, blocks go in order of arrival and reads and writes take
	// turns, so that none waits for ever.
	if len(c.reads)+len(c.writes) <= diskio.RingDepth-c.Underway() {
		slices.SortFunc(c.reads, func(a, b *IO) int { return cmp.Compare(a.Stored.Location.Offset(), b.Stored.Location.Offset()) })
	}
	var writes int64
	if c.writesFirst {
		writes = c.start(&c.writes, true)
	}
	reads := c.start(&c.reads, false)
	writes += c.start(&c.writes, true)
	if reads+writes == 0 {
		return false
	}
	c.writesFirst = !c.writesFirst
	count.DiskReads += reads
	count.DiskWrites += writes
	c.ring.Submit()
	return true
}

// reapBlocks is how many blocks one pass takes back from the disk. Disks finish
// requests in bursts; answering the first few at once lets the guest refill the
// disk's queue while the rest are verified.
// Compressed blocks make the processor the limit, not the disk. Then it pays to
// take more, and have the next requests share a submission.
const reapBlocks, reapPacked = 8, 16

// Reap tells the owners of some finished transfers, and reports whether there was any.
func (c *Client) Reap() bool {
	if c.Underway() == 0 {
		return false
	}
	c.reaped = c.ring.Reap(c.reaped)
	n := 0
	for blocks, most := 0, reapBlocks; n < len(c.reaped) && blocks < most; n++ {
		t := c.transfers[c.reaped[n].Tag]
		if blocks += len(t.blocks); t.staged {
			most = reapPacked
		}
		c.end(t)
	}
	c.reaped = slices.Delete(c.reaped, 0, n)
	return n > 0
}
