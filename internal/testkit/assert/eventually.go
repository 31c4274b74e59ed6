package assert

import (
	"testing"
	"time"
)

const (
	// hangTimeout only turns a hang into a failure, so it is far above any real wait.
	hangTimeout  = time.Minute
	longestPause = 50 * time.Millisecond
)

// Soon polls holds until it is true, and reports false if it gave up.
func Soon(holds func() bool) bool {
	deadline := time.Now().Add(hangTimeout)
	for pause := time.Millisecond; !holds(); pause = min(2*pause, longestPause) {
		if time.Now().After(deadline) {
			return false
		}
		time.Sleep(pause)
	}
	return true
}

// Eventually requires holds to become true.
func Eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	if !Soon(holds) {
		t.Fatalf("gave up waiting until %s", what)
	}
}
