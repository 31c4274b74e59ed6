//go:build long

package dedup

import "testing"

func TestNoSizeOfCacheMakesReadAheadALoss(t *testing.T) {
	const blocks = 400 * mib
	patterns := map[string]readPattern{
		"128 KiB in order": sequential(32), "1 MiB in order": sequential(256), "a quarter of the small files": someFiles(4, 64, 16),
		"all small files": someFiles(1, 16, 8), "at random": someFiles(16, 1, 1),
	}
	for layout, piece := range map[string]int{"in order": blocks, "in pieces": 32} {
		t.Run(layout, func(t *testing.T) {
			r := laidOutRig(t, blocks, piece)
			for name, pattern := range patterns {
				for _, guests := range []int{1, 4, 100} {
					readLoad{guests, blocks, pattern}.atMost(t, r, name, 1.05, 0, 256, 1024, 4096, 32768)
				}
			}
		})
	}
}
