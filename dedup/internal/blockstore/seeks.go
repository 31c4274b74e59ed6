package blockstore

import (
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"vhost-dedup/dedup/internal/background"
	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/ledger"
)

// SeekBlocks is what a disk that seeks could read in the time of one seek.
const SeekBlocks = 220

// Whether the device seeks is learned by timing a few reads, and asked again
// while reads keep missing: a busy host can make any disk look slow for a moment.
const (
	probeReads    = 3
	slowRead      = 2 * time.Millisecond
	ProbeInterval = 30 * time.Second
	// fastRate is more disk reads a second than one head can make.
	fastRate = 1000
	// probeEvery is how many misses pass between looks at the clock.
	probeEvery = 1024
)

// A DiskKind says whether the device seeks.
type DiskKind uint32

// The kinds.
const (
	DiskUnknown DiskKind = iota
	DiskFast
	DiskSeeks
)

type seekSensor struct {
	kind    atomic.Uint32 // a DiskKind
	misses  atomic.Int64  // reads of the disk since the last probe
	probed  atomic.Pointer[time.Time]
	probing *background.Task

	mu sync.Mutex // held across a probe
}

// Kind is what the last probe has found.
func (s *Store) Kind() DiskKind { return DiskKind(s.seeks.kind.Load()) }

// SetKind stands for a probe with this outcome.
func (s *Store) SetKind(kind DiskKind) {
	s.seeks.probed.Store(new(time.Now()))
	s.seeks.kind.Store(uint32(kind))
}

// NoteMisses counts reads of the disk.
func (s *Store) NoteMisses(n int64) {
	if s.Kind() == DiskSeeks {
		s.readers.noteRead()
	}
	if s.seeks.misses.Add(n)%probeEvery < n {
		s.seeks.probing.Wake()
	}
}

// ProbeSoon has the background learn the disk's kind, if reads can go ahead.
func (s *Store) ProbeSoon() { s.seeks.probing.Wake() }

// Probe learns the disk's kind, if that is due. It prefers blocks of its own
// choice to the one given, which may be the zero value.
func (s *Store) Probe(known blocks.Block) {
	s.seeks.mu.Lock()
	defer s.seeks.mu.Unlock()
	was, since := s.Kind(), time.Duration(0)
	if was != DiskUnknown {
		if since = time.Since(*s.seeks.probed.Load()); since < ProbeInterval {
			return
		}
	}
	samples := s.sampleBlocks()
	if len(samples) == 0 && known.ID != 0 {
		samples = append(samples, known)
	}
	if len(samples) == 0 {
		return
	}
	// A fast disk that is saturated answers late too, but it answers many.
	quick := float64(s.seeks.misses.Swap(0)) > fastRate*since.Seconds()
	if (was != DiskFast || !quick) && s.readsSlowly(samples, was == DiskSeeks) {
		s.SetKind(DiskSeeks)
		s.ledger.WarmUp()
	} else {
		s.SetKind(DiskFast)
	}
}

// readsSlowly goes backwards, so that each read needs a seek. A disk that was
// slow is forgiven one quick answer, which its own cache may have given.
func (s *Store) readsSlowly(samples []blocks.Block, wasSlow bool) bool {
	slices.SortFunc(samples, ByLocation)
	content := make([]byte, core.BlockSize)
	for _, b := range slices.Backward(samples) {
		began := time.Now()
		_ = s.readFrom(s.files.Device, b, content) // the reads that count report their own errors
		if time.Since(began) < slowRead {
			if !wasSlow {
				return false
			}
			wasSlow = false
		}
	}
	return true
}

// sampleBlocks have no more than a location, which takes no seek for metadata.
func (s *Store) sampleBlocks() (samples []blocks.Block) {
	for try := 0; try < 8*probeReads && len(samples) < probeReads; try++ {
		random := rand.NewPCG(uint64(try), uint64(s.seeks.misses.Load())).Uint64()
		if b := ledger.Get(s.ledger, func(tx *ledger.Tx) core.PBN { return tx.Space.Sample(random) }); b != 0 {
			samples = append(samples, blocks.Block{Location: core.At(b)})
		}
	}
	return samples
}
