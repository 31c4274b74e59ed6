package e2e

import (
	"errors"
	"strings"
	"testing"

	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/frontend"
)

const staleWarning = "since this VM was saved"

// waiting connects a front end to the volume "a", and starts no ring.
func (r rig) waiting() *frontend.Disk {
	r.Helper()
	d, err := frontend.Connect(r.daemon.Socket("a"), frontend.Options{Queues: 2, Stopped: true})
	r.must(err)
	r.Cleanup(d.Close)
	return d
}

// booted is waiting for a VM that then starts, and writes.
func (r rig) booted() *frontend.Disk {
	r.Helper()
	d := r.waiting()
	r.must(d.Resume())
	r.write(d)
	return d
}

func (r rig) write(d *frontend.Disk) {
	r.Helper()
	_, err := d.WriteAt([]byte(strings.Repeat("data", 1024)), 0)
	r.must(err)
}

// copyOf returns a waiting front end with the state that source has now.
func (r rig) copyOf(source *frontend.Disk) *frontend.Disk {
	r.Helper()
	d := r.waiting()
	d.Load(source)
	return d
}

// save pauses a VM and ends its connection. What is left serves copyOf.
func (r rig) save(d *frontend.Disk) {
	r.Helper()
	r.must(errors.Join(d.Pause(), d.Conn().Close()))
	r.awaitAttached(false)
}

func (r rig) awaitAttached(want bool) {
	r.Helper()
	r.eventually("the front ends have come or gone", func() bool { return r.stats().Volumes[0].Attached == want })
}

func (r rig) refuses(d *frontend.Disk, why string) {
	r.Helper()
	if d.Resume() == nil {
		r.Fatal("a front end has started its rings")
	}
	r.must(d.Conn().AwaitHangUp())
	r.eventually("the log says "+why, func() bool { return strings.Contains(r.daemon.Log(), why) })
	d.Close()
}

func (r rig) expectWarnings(want int) {
	r.Helper()
	assert.Equal(r, "warnings of a changed volume", strings.Count(r.daemon.Log(), staleWarning), want)
}

func (r rig) killAndStart() {
	r.Helper()
	r.must(errors.Join(r.daemon.Kill(), r.daemon.Start(r.Context())))
}

func newVolumeRig(t *testing.T) rig {
	r := newRig(t)
	r.cli("volume", "create", "a", "1M")
	return r
}

func TestVolumePassesOnlyToTheSameGuest(t *testing.T) {
	const attached = "another VM is attached"
	r := newVolumeRig(t)
	source := r.waiting()
	r.must(errors.Join(source.Resume(), source.Pause())) // as firmware does at a reboot
	r.refuses(r.waiting(), attached)
	r.must(source.Resume())
	r.write(source)
	early := r.copyOf(source)
	r.refuses(r.copyOf(source), attached)
	r.write(source)

	r.must(source.Pause())
	r.refuses(early, attached)
	r.refuses(r.waiting(), attached)
	assert.True(r, "a VM that waits cannot set the cache mode", r.waiting().SetWriteback(false) != nil)
	failed := r.copyOf(source)
	r.must(source.Resume()) // as after a migration that failed at the last moment
	r.refuses(failed, attached)
	r.write(source)

	r.must(source.Pause())
	target := r.copyOf(source)
	r.must(target.Resume())
	r.write(target)
	r.must(target.Pause())
	r.refuses(source, attached)
	r.must(target.Resume())
	r.write(target)
	assert.Equal(r, "guests in the cache", r.stats().Guests, 1)
	r.expectWarnings(0)
}

func TestHandOverSurvivesAKillAtEveryStep(t *testing.T) {
	r := newVolumeRig(t)
	source, target := r.booted(), r.waiting()
	log := assert.Must(source.NewLog())
	defer log.Close()
	kill := func(first, second *frontend.Disk) {
		r.Helper()
		r.killAndStart()
		r.must(errors.Join(first.Reconnect(), second.Reconnect()))
	}
	r.must(source.Log(log))
	kill(target, source)
	r.write(source)
	r.must(source.Pause())
	kill(source, target)
	target.Load(source)
	r.must(target.Resume())
	r.write(target)
	kill(source, target)
	r.refuses(source, "another VM is attached")
	r.write(target)
	r.expectWarnings(0)
}

// QEMU completes a migration without its back end, and loses the log and what was in flight.
func TestMigrationThatEndsWithoutTheDaemonIsRefused(t *testing.T) {
	r := newVolumeRig(t)
	source := r.booted()
	log := assert.Must(source.NewLog())
	defer log.Close()
	r.must(errors.Join(source.Log(log), r.daemon.Restart(r.Context())))
	_ = source.Pause() // nobody hears of it
	r.must(source.Reconnect())
	r.refuses(r.copyOf(source), "resume the source")
	r.must(errors.Join(source.Log(nil), source.Resume()))
	r.write(source)
	r.expectWarnings(0)
}

func TestVolumeIsKeptForATargetThatOutlivesItsSource(t *testing.T) {
	r := newVolumeRig(t)
	source := r.booted()
	r.must(source.Pause())
	target := r.copyOf(source)
	source.Close()
	r.awaitGuests(0)
	r.refuses(r.waiting(), "another VM is attached")
	r.must(target.Resume())
	r.write(target)
}

func TestRestoreWarnsOfAChangedVolume(t *testing.T) {
	for name, c := range map[string]struct {
		meanwhile func(rig)
		warnings  int
	}{
		"grown and read": {func(r rig) {
			r.cli("volume", "resize", "a", "2M")
			reader := r.waiting()
			r.must(errors.Join(reader.Resume(), reader.Flush()))
			r.save(reader)
		}, 0},
		"written":             {func(r rig) { other := r.booted(); r.write(other); r.save(other) }, 1},
		"written, and killed": {func(r rig) { r.booted() }, 1},
		"rolled back":         {func(r rig) { r.cli("volume", "rollback", "a", "empty") }, 1},
		"shrunk":              {func(r rig) { r.cli("volume", "resize", "a", "512K", "--force") }, 1},
	} {
		t.Run(name, func(t *testing.T) {
			r := newVolumeRig(t)
			r.cli("volume", "snapshot", "a", "empty")
			saved := r.booted()
			r.save(saved)
			c.meanwhile(r)
			r.killAndStart()
			restored := r.copyOf(saved)
			r.must(restored.Resume())
			r.write(restored)
			r.expectWarnings(c.warnings)
		})
	}
}

func TestWriteThroughIsNeverLostInAMove(t *testing.T) {
	r := newVolumeRig(t)
	expect := func(when string, want bool) {
		r.Helper()
		assert.Equal(r, "write-through "+when, r.stats().Volumes[0].WriteThrough, want)
	}
	source := r.booted()
	r.must(source.SetWriteback(false))
	target := r.waiting() // reads the mode, and will show it to its guest
	r.must(errors.Join(source.SetWriteback(true), source.Pause()))
	target.Load(source)
	source.Close()
	r.must(target.Resume())
	expect("after a move", true)

	r.write(target)
	r.save(target)
	other := r.waiting()
	r.must(errors.Join(other.Resume(), other.SetWriteback(true)))
	r.save(other)
	expect("after another VM", false)
	r.must(r.copyOf(target).Resume())
	expect("after a restore", true)
}
