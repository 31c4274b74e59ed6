// Package assert holds the few checks that most tests need. Each ends the test
// when it fails.
package assert

import (
	"errors"
	"testing"
)

// Must returns the value of a call that the test relies on, and panics if it failed.
func Must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// OK requires err to be nil.
func OK(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Fails requires err to match want.
func Fails(t testing.TB, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got error %v, want %v", err, want)
	}
}

// Equal requires got to be want.
func Equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s = %v, want %v", what, got, want)
	}
}

// True requires a claim to hold.
func True(t testing.TB, claim string, holds bool) {
	t.Helper()
	if !holds {
		t.Fatalf("not true: %s", claim)
	}
}
