// Package histogram records latencies in fixed space, within 7% of their value.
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
	buckets = (maxBits - subBits + 1) << subBits
)

// Histogram is a value: copy it to take a snapshot. Its zero value is empty.
// It is not safe for concurrent use.
type Histogram struct {
	counts [buckets]int64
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
	h.counts[bucketOf(d)]++
	h.count++
	h.sum += d
}

// Count returns the number of observations.
func (h *Histogram) Count() int64 { return h.count }

// Sum returns the exact total of the observations.
func (h *Histogram) Sum() time.Duration { return h.sum }

// Quantile returns the value below which the share q of observations lies,
// or zero if there are none.
func (h *Histogram) Quantile(q float64) time.Duration {
	rank := max(int64(math.Ceil(q*float64(h.count))), 1)
	for bucket, n := range &h.counts {
		if rank -= n; rank <= 0 {
			return middle(bucket)
		}
	}
	return 0
}

// CountBelow returns the number of observations of about d or less.
func (h *Histogram) CountBelow(d time.Duration) int64 {
	var total int64
	for bucket, n := range &h.counts {
		if middle(bucket) > d {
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
	out := *h
	for bucket, n := range &other.counts {
		out.counts[bucket] += sign * n
	}
	out.count += sign * other.count
	out.sum += time.Duration(sign) * other.sum
	return out
}
