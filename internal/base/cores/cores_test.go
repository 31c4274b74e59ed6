package cores

import "testing"

func TestRunnableThreadsAreReadFromTheLoadAverage(t *testing.T) {
	for text, want := range map[string]int{"0.20 0.18 0.12 3/80 11206\n": 3, "99.00 1.00 1.00 128/9000 7\n": 128, "": 0} {
		if got := runnable([]byte(text)); got != want {
			t.Errorf("%q gave %d, want %d", text, got, want)
		}
	}
}
