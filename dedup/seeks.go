package dedup

import (
	"cmp"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/core"
)

// seekBlocks is what a disk that seeks could read in the time of one seek.
const seekBlocks = 220

// Whether the device seeks is learned by timing a few reads, and asked again
// while reads keep missing: a busy host can make any disk look slow for a moment.
const (
	probeReads    = 3
	slowRead      = 2 * time.Millisecond
	probeInterval = 30 * time.Second
	// fastRate is more disk reads a second than one head can make.
	fastRate = 1000
)

type diskKind uint32

const (
	diskUnknown diskKind = iota
	diskFast
	diskSeeks
)

// seekSensor is safe for concurrent use.
type seekSensor struct {
	kind   atomic.Uint32 // a diskKind
	misses atomic.Int64  // reads of the disk since the last probe

	mu     sync.Mutex // held across a probe
	probed time.Time
}

func (p *Pool) diskKind() diskKind { return diskKind(p.seeks.kind.Load()) }

// probeEvery is how many misses pass between looks at the clock.
const probeEvery = 1024

func (p *Pool) noteMisses(n int) {
	if total := p.seeks.misses.Add(int64(n)); total%probeEvery < int64(n) {
		p.probeDue.raise()
	}
}

// probe learns the disk's kind, if that is due. It prefers blocks of its own
// choice to the one given, which may be the zero value.
func (p *Pool) probe(known blocks.Block) {
	s := &p.seeks
	s.mu.Lock()
	defer s.mu.Unlock()
	was, since := p.diskKind(), time.Since(s.probed)
	if was != diskUnknown && (since < probeInterval || p.limits.manual != nil) {
		return
	}
	samples := p.sampleBlocks()
	if len(samples) == 0 && known.ID != 0 {
		samples = append(samples, known)
	}
	if len(samples) == 0 {
		return
	}
	kind := diskFast
	// A fast disk that is saturated answers late too, but it answers many.
	if quick := float64(s.misses.Swap(0)) > fastRate*since.Seconds(); (was != diskFast || !quick) && p.readsSlowly(samples, was == diskSeeks) {
		kind = diskSeeks
	}
	s.probed = time.Now()
	s.kind.Store(uint32(kind))
}

// readsSlowly goes backwards, so that each read needs a seek. A disk that was
// slow is forgiven one quick answer, which its own cache may have given.
func (p *Pool) readsSlowly(samples []blocks.Block, wasSlow bool) bool {
	slices.SortFunc(samples, func(a, b blocks.Block) int { return cmp.Compare(b.Location.Offset(), a.Location.Offset()) })
	content := make([]byte, BlockSize)
	for _, b := range samples {
		began := time.Now()
		_ = p.meta.ReadBlock(b, content) // the reads that count report their own errors
		if time.Since(began) < slowRead {
			if !wasSlow {
				return false
			}
			wasSlow = false
		}
	}
	return true
}

func (p *Pool) sampleBlocks() (samples []blocks.Block) {
	table := p.meta.Blocks
	for try := 0; try < 8*probeReads && len(samples) < probeReads; try++ {
		var b blocks.Block
		_ = p.meta.Do(func() (err error) {
			if table.Count() > 0 {
				b, err = table.Get(blocks.FirstID + core.BlockID(rand.NewPCG(uint64(try), uint64(p.seeks.misses.Load())).Uint64()%uint64(table.Count())))
			}
			return err
		})
		if b.Location.PBN() != 0 && b.Flags&blocks.Damaged == 0 {
			samples = append(samples, b)
		}
	}
	return samples
}
