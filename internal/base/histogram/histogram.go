// Package histogram records latencies in at most 2.4 KiB, within 7% of their value.
package histogram

import (
	"math"
	"math/bits"
	"time"
)

// Each power of two splits into 1<<subBits buckets, up to 2^maxBits ns (18 minutes).
const (
	subBits = 3
	maxBits = 40
)

// Histogram holds only the buckets from its least value to its greatest, since every
// volume has several and most are empty. Its zero value is empty. Copy one that
// is still being recorded to only with Snapshot. It is not safe for concurrent use.
type Histogram struct {
	first  int     // the bucket of counts[0]
	counts []int64 // never changed while shared
	shared bool
	count  int64
	sum    time.Duration
}

func bucketOf(d time.Duration) int {
	ns := uint64(min(max(d, 0), 1<<maxBits-1))
	shift := max(bits.Len64(ns)-subBits-1, 0)
	return shift<<subBits + int(ns>>shift)
}

// middle is the value that stands for a bucket.
func middle(bucket int) time.Duration {
	shift := max(bucket>>subBits-1, 0)
	low := time.Duration(bucket-shift<<subBits) << shift
	return low + time.Duration(1)<<shift/2
}

// Record adds one observation.
func (h *Histogram) Record(d time.Duration) {
	bucket := bucketOf(d)
	if h.shared || bucket < h.first || bucket >= h.end() {
		h.reallocate(bucket, bucket+1)
	}
	h.counts[bucket-h.first]++
	h.count++
	h.sum += d
}

func (h *Histogram) end() int { return h.first + len(h.counts) }

// reallocate gives h counts of its own, which also cover the buckets from first up to end.
func (h *Histogram) reallocate(first, end int) {
	if len(h.counts) == 0 {
		h.first = first
	}
	first, end = min(first, h.first), max(end, h.end())
	counts := make([]int64, end-first)
	copy(counts[h.first-first:], h.counts)
	h.first, h.counts, h.shared = first, counts, false
}

// Snapshot returns a copy that later observations leave alone. The two share
// their memory until then.
func (h *Histogram) Snapshot() Histogram {
	h.shared = true
	return *h
}

// Count returns the number of observations.
func (h *Histogram) Count() int64 { return h.count }

// Sum returns the exact total of the observations.
func (h *Histogram) Sum() time.Duration { return h.sum }

// Quantile returns the value below which the share q of observations lies,
// or zero if there are none.
func (h *Histogram) Quantile(q float64) time.Duration {
	rank := max(int64(math.Ceil(q*float64(h.count))), 1)
	for i, n := range h.counts {
		if rank -= n; rank <= 0 {
			return middle(h.first + i)
		}
	}
	return 0
}

// CountBelow returns the number of observations of about d or less.
func (h *Histogram) CountBelow(d time.Duration) int64 {
	var total int64
	for i, n := range h.counts {
		if middle(h.first+i) > d {
			break
		}
		total += n
	}
	return total
}

// Add returns the observations of both histograms.
func (h *Histogram) Add(other Histogram) Histogram { return h.plus(&other, 1) }

// Sub returns the observations made since the snapshot prev.
func (h *Histogram) Sub(prev Histogram) Histogram { return h.plus(&prev, -1) }

func (h *Histogram) plus(other *Histogram, sign int64) Histogram {
	out, first, end := *h, other.first, other.end()
	if first == end {
		first, end = h.first, h.end()
	}
	out.reallocate(first, end)
	for i, n := range other.counts {
		out.counts[other.first-out.first+i] += sign * n
	}
	out.count += sign * other.count
	out.sum += time.Duration(sign) * other.sum
	return out
}
