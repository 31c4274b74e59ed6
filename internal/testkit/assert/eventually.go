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
func Soon(holds func() bool) bool { return within(hangTimeout, holds) }

func within(limit time.Duration, holds func() bool) bool {
	deadline := time.Now().Add(limit)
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
	Within(t, hangTimeout, what, holds)
}

// Within is Eventually for what can really take a minute.
func Within(t testing.TB, limit time.Duration, what string, holds func() bool) {
	t.Helper()
	if !within(limit, holds) {
		t.Fatalf("gave up waiting until %s", what)
	}
}
