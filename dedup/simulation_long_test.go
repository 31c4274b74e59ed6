//go:build long

package dedup

import (
	"strconv"
	"testing"
)

func TestPowerLossLong(t *testing.T) {
	const parts, powerCuts = 4, 100_000
	for part := range parts {
		t.Run(strconv.Itoa(part), func(t *testing.T) {
			t.Parallel()
			simulate(t, uint64(part+1)*1_000_000, powerCuts/parts)
		})
	}
}

func TestPowerLossUnderLoadLong(t *testing.T) { stress(t, 1000, 1200) }
