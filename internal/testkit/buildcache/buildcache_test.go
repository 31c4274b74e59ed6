package buildcache

import (
	"errors"
	"os"
	"sync"
	"sync/atomic"
	"testing"
)

func TestEntryIsBuiltOnceAndNeverHalf(t *testing.T) {
	t.Setenv("XDG_CACHE_HOME", t.TempDir())
	broken := errors.New("broken")
	_, err := Ensure("entry", func(path string) error { return errors.Join(os.WriteFile(path, []byte("half"), 0o600), broken) })
	if !errors.Is(err, broken) {
		t.Fatalf("a failed build gave %v", err)
	}

	var builds atomic.Int32
	var users sync.WaitGroup
	for range 8 {
		users.Go(func() {
			path, err := Ensure("entry", func(path string) error {
				builds.Add(1)
				return os.WriteFile(path, []byte("whole"), 0o600)
			})
			if got, _ := os.ReadFile(path); err != nil || string(got) != "whole" {
				t.Errorf("the entry holds %q (%v)", got, err)
			}
		})
	}
	users.Wait()
	if builds.Load() != 1 {
		t.Errorf("the entry was built %d times", builds.Load())
	}
}
