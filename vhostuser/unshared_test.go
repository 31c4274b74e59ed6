package vhostuser_test

import (
	"errors"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"vhost-dedup/internal/testkit/frontend"
	"vhost-dedup/internal/testkit/memdisk"
)

// beyondSuspicion gives the back end time to reach a wrong verdict.
const beyondSuspicion = 1500 * time.Millisecond

func kick(t *testing.T, d *frontend.Disk, times uint64) {
	t.Helper()
	_, err := unix.Write(d.Queues[0].KickFD, frontend.Pack(times))
	must(t, err)
}

func awaitOneLine(t *testing.T, s *memdisk.Server, part string) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); s.Logs.Len() == 0 && time.Now().Before(deadline); {
		time.Sleep(10 * time.Millisecond)
	}
	expectOneLine(t, s, part)
}

// With share=off, the back end's mapping stays blank while the guest kicks.
func TestPrivatelyMappedRAMIsExplainedAndNotDropped(t *testing.T) {
	t.Parallel()
	s := start(t)
	d := s.Connect(frontend.Options{})
	kick(t, d, 2)
	awaitOneLine(t, s, "share=on")
	must(t, d.Flush())
}

func TestRingOutsideTheTableIsExplainedAndNotDropped(t *testing.T) {
	t.Parallel()
	s := start(t)
	d := s.Connect(frontend.Options{})
	must(t, d.Conn().SetMemory(d.RAM.Regions()...))
	awaitOneLine(t, s, "share=on")
	must(t, errors.Join(d.Conn().SetMemory(d.Regions()...), d.Flush()))
}

func TestHealthyGuestsAreNotSuspected(t *testing.T) {
	t.Parallel()
	for name, behave := range map[string]func(*testing.T, *frontend.Disk){
		"kicks that overtake the first request": func(t *testing.T, d *frontend.Disk) {
			kick(t, d, 2)
			must(t, d.Flush())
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
			must(t, d.Flush())
			expectNoLines(t, s)
		})
	}
}
