package main

import (
	"bytes"
	"encoding/json"
	"math"
	"os"
	"testing"

	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/testbed"
)

// runTiny runs the command at the least size and decodes its report.
func runTiny[T any](t *testing.T, args ...string) (report []T) {
	t.Helper()
	var out bytes.Buffer
	cmd := newCommand(&out)
	cmd.SetArgs(append(args, "--size=16M", "--rounds=1", "--duration=20ms", "--json"))
	if err := cmd.ExecuteContext(t.Context()); err != nil {
		t.Fatal(err)
	}
	if err := json.Unmarshal(out.Bytes(), &report); err != nil {
		t.Fatal(err)
	}
	return report
}

// This also holds the front end to a back end that others wrote.
func TestComparisonsMeasureWhatTheyClaim(t *testing.T) {
	results := runTiny[result](t, "--fio=false")
	if len(results) != 2*len(comparisons) {
		t.Fatalf("got %d results, want %d for each kind of guest", len(results), len(comparisons))
	}
	for i, r := range results {
		c := comparisons[i/2].Measure
		if r.Ratio <= 0 || c.cached && r.Borrowed < 0.99 || math.Abs(r.Deduplicated-c.duplicates) > c.duplicates/3 {
			t.Errorf("%s: %+v", r.Name, r)
		}
	}
}

func TestNBDComparisonsRun(t *testing.T) {
	results := runTiny[result](t, "nbd")
	assert.Equal(t, "results", len(results), len(nbdRows))
	for _, r := range results {
		assert.True(t, r.Name+" has rates", len(r.Ours.Rate) == 1 && len(r.Peer.Rate) == 1)
	}
}

func TestDisturbedRoundsAreRepeated(t *testing.T) {
	for _, c := range []struct {
		stolen   []float64
		worst    float64
		repeated int
	}{{[]float64{0, 0.01}, 0.01, 0}, {[]float64{0.3, 0, 0.2, 0.02}, 0.02, 2}, {[]float64{0.5, 0.1, 0.4, 0.3, 0.2, 0.6}, 0.2, 4}} {
		rounds, repeated, err := undisturbedRounds(2, func(n int) (round, error) { return round{stolen: c.stolen[n]}, nil })
		if err != nil || len(rounds) != 2 || rounds[1].stolen != c.worst || repeated != c.repeated {
			t.Errorf("%v: got %v, with %d repeated (%v)", c.stolen, rounds, repeated, err)
		}
	}
}

// After a rename in the daemon, a lock's time would count as the pool's.
func TestSharedLocksNameFunctionsThatExist(t *testing.T) {
	program := assert.Must(os.ReadFile(assert.Must(testbed.ForTest(t).Binary())))
	for _, lock := range sharedLocks {
		assert.True(t, "the daemon has a function with "+lock.code+" in its name", bytes.Contains(program, []byte(lock.code)))
	}
}
