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
