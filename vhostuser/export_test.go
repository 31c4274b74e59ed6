package vhostuser

import (
	"testing"
	"time"
)

// SetHandshakeTime is for a test that does not run in parallel.
func SetHandshakeTime(t *testing.T, d time.Duration) {
	t.Helper()
	old := handshakeTime
	handshakeTime = d
	t.Cleanup(func() { handshakeTime = old })
}

// SetSpreading has loops review their loads often, on a host with cores to spare.
// It is for a test that does not run in parallel.
func SetSpreading(t *testing.T, full, light int32) {
	t.Helper()
	old := spreading
	spreading.period, spreading.full, spreading.light = 5*time.Millisecond, full, light
	spreading.gain, spreading.spareCore = 0, func() bool { return true }
	t.Cleanup(func() { spreading = old })
}
