package space

import (
	"testing"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/testkit/fakedisk"
	"vhost-dedup/internal/testkit/assert"
)

func TestPausedSpaceBeginsNoWriteAndKnowsOfThoseUnderWay(t *testing.T) {
	r := newRig(t, 8)
	var c Cursor
	freed, writing := assert.Must(r.allocate(&c)), assert.Must(r.allocate(&c))
	r.change(core.At(freed), r.Occupy)
	r.change(core.At(freed), func(at core.Location) { r.Vacate(at, true) })

	r.Pause(true)
	r.p.Disk.SetHook(func(call fakedisk.Call, _ string) error {
		assert.True(t, "the device is left alone", call != fakedisk.Write && call != fakedisk.Release)
		return nil
	})
	_, err := r.allocate(&c)
	assert.Fails(t, err, ErrHeld)
	assert.Must(r.host.GiveBack(true, func() bool { return true }))

	assert.True(t, "a write is under way", !r.Quiet())
	r.change(core.At(writing), r.Occupy)
	assert.True(t, "cursors and deferred frees are no writes", r.Quiet())
}
