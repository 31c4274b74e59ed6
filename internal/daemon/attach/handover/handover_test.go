package handover

import (
	"encoding/hex"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"vhost-dedup/internal/testkit/assert"
)

func point(n byte) Point { return Point{Digest: [16]byte{n}, Used: true} }

func load(t *testing.T, pool, serial string) *State {
	t.Helper()
	s := Of(pool, serial)
	_, err := s.Load()
	assert.OK(t, err)
	return s
}

func run(t *testing.T, s *State, to Stop, changed, handOver bool) {
	t.Helper()
	assert.OK(t, s.Start())
	assert.OK(t, s.Stop(to, changed, handOver))
}

func knows(s *State, p Point) bool {
	_, found := s.Find(p)
	return found
}

func TestOnlyACleanStopHandsOver(t *testing.T) {
	pool := t.TempDir()
	s := load(t, pool, "serial")
	assert.True(t, "a new volume ends nowhere", s.Open && !s.EndsAt(Point{}))
	run(t, s, Stop{At: point(1)}, true, true)
	assert.True(t, "a successor knows the point", load(t, pool, "serial").EndsAt(point(1)) && !s.EndsAt(point(2)))
	run(t, s, Stop{At: point(2)}, false, false)
	assert.Equal(t, "the end of a VM that reboots", s.End(), Point{})
	run(t, s, Stop{}, false, true)
	assert.True(t, "a stop at no point leaves it open", s.Open && !s.EndsAt(Point{}))

	run(t, s, Stop{At: point(3)}, false, true)
	assert.OK(t, s.Start())
	killed := load(t, pool, "serial")
	assert.True(t, "anything may have been written before a kill", killed.Open && !knows(killed, point(3)))
}

func TestStopsAreBoundedAndLastUntilAChange(t *testing.T) {
	s := load(t, t.TempDir(), "serial")
	for n := range byte(maxStops + 1) {
		run(t, s, Stop{At: point(n)}, false, true)
		run(t, s, Stop{At: point(n)}, false, true)
	}
	assert.True(t, "only the oldest is forgotten", !knows(s, point(0)) && knows(s, point(1)))
	run(t, s, Stop{At: point(99)}, true, true)
	assert.True(t, "a change outdates the others", !knows(s, point(maxStops)) && knows(s, point(99)))
}

func TestFileHasTheReleasedFormat(t *testing.T) {
	pool, stop := t.TempDir(), Stop{At: point(7), WriteThrough: true}
	s := load(t, pool, "serial")
	assert.OK(t, s.Start())
	s.Leave()
	assert.OK(t, s.Stop(stop, true, true))

	at := append([]byte{7}, append(make([]byte, 15), 1)...)
	want := slices.Concat([]byte{0}, at, at, []byte{1}, make([]byte, 15*18), []byte{1})
	file := filepath.Join(pool, "trails", "serial")
	assert.Equal(t, "the content", hex.EncodeToString(assert.Must(os.ReadFile(file))[:len(want)]), hex.EncodeToString(want))
	assert.Equal(t, "the point as text", stop.At.String(), hex.EncodeToString(at))

	assert.OK(t, os.Truncate(file, int64(len(want)-1)))
	older := load(t, pool, "serial")
	found, _ := older.Find(stop.At)
	assert.True(t, "a file without its last field is read", found == stop && !older.Left)
	assert.OK(t, os.Truncate(file, 20))
	assert.True(t, "a cut file is not believed", load(t, pool, "serial").Open)
}

func TestStateSurvivesABadSector(t *testing.T) {
	pool := t.TempDir()
	assert.OK(t, load(t, pool, "serial").Stop(Stop{At: point(7)}, true, true))
	file := assert.Must(os.OpenFile(filepath.Join(pool, "trails", "serial"), os.O_WRONLY, 0))
	defer file.Close()
	assert.Must(file.Write(make([]byte, 512)))
	s := Of(pool, "serial")
	fault, err := s.Load()
	assert.True(t, "the point is known, and so is the fault", s.EndsAt(point(7)) && fault != nil && err == nil)
}

func TestPointSurvivesAsText(t *testing.T) {
	p, ok := ParsePoint(point(7).String())
	assert.True(t, "it is the same", ok && p == point(7))
	for _, text := range []string{Point{}.String(), "07", "no hex"} {
		_, ok := ParsePoint(text)
		assert.True(t, "it is no point: "+text, !ok)
	}
}

func TestErasedAndStrayStatesAreGone(t *testing.T) {
	pool := t.TempDir()
	assert.OK(t, DropStrays(pool, nil))
	for _, serial := range []string{"kept", "erased", "stray"} {
		run(t, load(t, pool, serial), Stop{At: point(1)}, true, true)
	}
	erased := load(t, pool, "erased")
	assert.OK(t, errors.Join(erased.Erase(), erased.Erase(), DropStrays(pool, map[string]bool{"kept": true, "erased": true})))
	assert.True(t, "it has forgotten", !knows(erased, point(1)))
	for serial, want := range map[string]bool{"kept": true, "erased": false, "stray": false} {
		assert.Equal(t, serial, load(t, pool, serial).EndsAt(point(1)), want)
	}
}
