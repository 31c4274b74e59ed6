// Package datapath joins a block device to a volume and the cache, and
// measures what passes through.
package datapath

import (
	"errors"
	"sync"
	"sync/atomic"

	"vhost-dedup/cache"
	"vhost-dedup/dedup"
	"vhost-dedup/internal/base/histogram"
)

// Path is the way to one volume, through any number of connections.
type Path struct {
	volume  *dedup.Volume
	client  *cache.Client
	cached  bool
	budget  budget
	barred  atomic.Bool
	earlier cache.ClientStats // under other names

	lenderMu sync.Mutex
	lender   *Session // whose guest the client stands for; nil if none has memory

	mu       sync.Mutex
	sessions int
	ops      [kindCount]OpStats
	errors   int64
}

// kind groups operations for the statistics.
type kind uint8

const (
	kindRead kind = iota
	kindWrite
	kindFlush
	kindDiscard // and write-zeroes
	kindCount
)

// OpStats describe the completed requests of one kind.
type OpStats struct {
	Bytes   int64
	Latency histogram.Histogram
}

func (o *OpStats) snapshot() OpStats { return OpStats{o.Bytes, o.Latency.Snapshot()} }

// Stats are totals since New.
type Stats struct {
	Attached, Agent                  bool
	Reads, Writes, Flushes, Discards OpStats
	Errors, BorrowsRejected, Hints   int64
	dedup.Counters
}

// New returns the path to a volume.
func New(v *dedup.Volume, c *cache.Cache) *Path {
	info := v.Info()
	p := &Path{volume: v, client: c.NewClient(info.Name), cached: c.Mode() != cache.Off}
	p.client.SetPrivate(info.Private)
	p.budget.set(info.Limits)
	return p
}

// Renamed returns the path to the volume by its new name, with the totals so far.
// No connection may be open.
func (p *Path) Renamed(c *cache.Cache) *Path {
	next, totals := New(p.volume, c), p.Stats()
	next.ops, next.errors = [kindCount]OpStats{totals.Reads, totals.Writes, totals.Flushes, totals.Discards}, totals.Errors
	next.earlier = cache.ClientStats{Rejected: totals.BorrowsRejected, Hints: totals.Hints}
	return next
}

// SetLimits stores the volume's limits and applies them to a running guest.
func (p *Path) SetLimits(l dedup.Limits) error {
	if err := p.volume.SetLimits(l); err != nil {
		return err
	}
	p.budget.set(l)
	return nil
}

var errBarred = errors.New("another host has taken the volume over")

// Bar fails every later request but reads, or ceases to.
func (p *Path) Bar(on bool) { p.barred.Store(on) }

// Borrow is dedup.Cache.Borrow on behalf of the volume's guest, if it has one.
func (p *Path) Borrow(fp dedup.Fingerprint, block []byte) bool { return p.client.Borrow(fp, block) }

// SetPrivate stores the volume's setting and applies it to a running guest.
func (p *Path) SetPrivate(on bool) error {
	if err := p.volume.SetPrivate(on); err != nil {
		return err
	}
	p.client.SetPrivate(on)
	return nil
}

// Stats returns the current totals.
func (p *Path) Stats() Stats {
	client, counters := p.client.Stats(), p.volume.Counters()
	p.mu.Lock()
	defer p.mu.Unlock()
	return Stats{
		Attached: p.sessions > 0, Agent: client.Agent,
		Reads: p.ops[kindRead].snapshot(), Writes: p.ops[kindWrite].snapshot(),
		Flushes: p.ops[kindFlush].snapshot(), Discards: p.ops[kindDiscard].snapshot(),
		Errors: p.errors, BorrowsRejected: p.earlier.Rejected + client.Rejected, Hints: p.earlier.Hints + client.Hints, Counters: counters,
	}
}

func (p *Path) addSessions(n int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.sessions += n
}
