package backoff

import (
	"context"
	"errors"
	"testing"
	"time"
)

func TestWaitsDoubleUpToTheLastAndStartOverAfterASuccess(t *testing.T) {
	b := Backoff{First: 2, Last: 9}
	for round := range 2 {
		if b.Failing() {
			t.Fatalf("round %d: failing before any failure", round)
		}
		for _, want := range []time.Duration{2, 4, 8, 9, 9} {
			if got := b.Next(); got != want || !b.Failing() {
				t.Fatalf("round %d: waits %d, want %d", round, got, want)
			}
		}
		b.Reset()
	}
}

func TestSleepEndsWithItsContext(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if err := Sleep(ctx, time.Hour); !errors.Is(err, context.Canceled) {
		t.Fatal(err)
	}
}
