// Package datapath joins a block device to a volume and the cache, and
// measures what passes through.
package datapath

import (
	"sync"

	"vhost-dedup/cache"
	"vhost-dedup/dedup"
	"vhost-dedup/internal/base/histogram"
)

// Path is the way to one volume, through any number of connections in turn.
type Path struct {
	volume *dedup.Volume
	client *cache.Client
	cached bool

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
	return p
}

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
		Reads: p.ops[kindRead], Writes: p.ops[kindWrite], Flushes: p.ops[kindFlush], Discards: p.ops[kindDiscard],
		Errors: p.errors, BorrowsRejected: client.Rejected, Hints: client.Hints, Counters: counters,
	}
}

func (p *Path) addSessions(n int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.sessions += n
}
