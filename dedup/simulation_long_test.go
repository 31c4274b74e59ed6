//go:build long

package dedup

import "testing"

func TestPowerLossLong(t *testing.T) { simulate(t, 1000, 100_000) }
