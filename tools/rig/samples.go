package rig

import (
	"cmp"
	"slices"
)

// Samples are the results of the runs of one measurement.
type Samples []float64

// Quantile interpolates between the two nearest samples. It is zero without any.
func (s Samples) Quantile(q float64) float64 {
	if len(s) == 0 {
		return 0
	}
	sorted := slices.Sorted(slices.Values(s))
	rank := q * float64(len(s)-1)
	low := int(rank)
	return sorted[low] + (rank-float64(low))*(sorted[min(low+1, len(s)-1)]-sorted[low])
}

// Median is the middle sample, or the mean of the two in the middle.
func (s Samples) Median() float64 { return s.Quantile(0.5) }

// Spread is half the range, as a share of the median.
func (s Samples) Spread() float64 { return (slices.Max(s) - slices.Min(s)) / 2 / s.Median() }

// Percentile returns the run that lies above percent of the others, for a report
// whose figures must all come from one real run. percent is below 100.
func Percentile[T any](runs []T, percent int, value func(T) float64) T {
	sorted := slices.SortedFunc(slices.Values(runs), func(a, b T) int { return cmp.Compare(value(a), value(b)) })
	return sorted[len(sorted)*percent/100]
}

// Share returns part ÷ whole, and zero for nothing of nothing.
func Share(part, whole int64) float64 { return float64(part) / float64(max(whole, 1)) }
