package vhostuser_test

import (
	"errors"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/frontend"
	"vhost-dedup/internal/testkit/memdisk"
)

// beyondSuspicion gives the back end time to reach a wrong verdict.
const beyondSuspicion = 1500 * time.Millisecond

func kick(t *testing.T, d *frontend.Disk, times uint64) {
	t.Helper()
	_, err := unix.Write(d.Queues[0].KickFD, frontend.Pack(times))
	assert.OK(t, err)
}

func awaitOneLine(t *testing.T, s *memdisk.Server, part string) {
	t.Helper()
	assert.Eventually(t, "something is logged", func() bool { return s.Logs.Len() > 0 })
	expectOneLine(t, s, part)
}

// With share=off, the back end's mapping stays blank while the guest kicks.
func TestPrivatelyMappedRAMIsExplainedAndNotDropped(t *testing.T) {
	t.Parallel()
	s := start(t)
	d := s.Connect(frontend.Options{})
	kick(t, d, 2)
	awaitOneLine(t, s, "share=on")
	assert.OK(t, d.Flush())
}

func TestRingOutsideTheTableIsExplainedAndNotDropped(t *testing.T) {
	t.Parallel()
	s := start(t)
	d := s.Connect(frontend.Options{})
	assert.OK(t, d.Conn().SetMemory(d.RAM.Regions()...))
	awaitOneLine(t, s, "share=on")
	assert.OK(t, errors.Join(d.Conn().SetMemory(d.Regions()...), d.Flush()))
}

func TestHealthyGuestsAreNotSuspected(t *testing.T) {
	t.Parallel()
	for name, behave := range map[string]func(*testing.T, *frontend.Disk){
		"kicks that overtake the first request": func(t *testing.T, d *frontend.Disk) {
			kick(t, d, 2)
			assert.OK(t, d.Flush())
		},
		"firmware that leaves its disk idle": func(t *testing.T, d *frontend.Disk) {
			d.RAM.Bytes[2] = 0xf0
			kick(t, d, 2)
		},
		"the kick that starts a ring":      func(t *testing.T, d *frontend.Disk) { kick(t, d, 1) },
		"a count left from before a reset": func(t *testing.T, d *frontend.Disk) { kick(t, d, 1000) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := start(t)
			d := s.Connect(frontend.Options{})
			behave(t, d)
			time.Sleep(beyondSuspicion)
			assert.OK(t, d.Flush())
			expectNoLines(t, s)
		})
	}
}
