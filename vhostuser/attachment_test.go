package vhostuser_test

import (
	"errors"
	"net"
	"path/filepath"
	"testing"

	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/frontend"
	"vhost-dedup/vhostuser"
)

// startShared serves front ends whose events go to notify.
func startShared(t *testing.T, notify func(vhostuser.Event) error) (connect func() *frontend.Disk) {
	s := start(t)
	socket := filepath.Join(filepath.Dir(s.Socket), "shared")
	server := vhostuser.NewSharedServer(assert.Must(net.ListenUnix("unix", &net.UnixAddr{Name: socket})), nil, func(int) (vhostuser.Attachment, error) {
		return vhostuser.Attachment{Device: s.NewDevice(), Notify: notify}, nil
	})
	t.Cleanup(func() { assert.OK(t, server.Close()) })
	return func() *frontend.Disk {
		d := assert.Must(frontend.Connect(socket, frontend.Options{Queues: 2, Stopped: true}))
		t.Cleanup(d.Close)
		return d
	}
}

func TestEventsOfAMigration(t *testing.T) {
	events := make(chan vhostuser.Event, 16)
	connect := startShared(t, func(e vhostuser.Event) error { events <- e; return nil })
	// Each event comes before the answer to its message.
	expect := func(kind vhostuser.EventKind, logging bool) vhostuser.Event {
		t.Helper()
		assert.Equal(t, "events", len(events), 1)
		e := <-events
		if e.Kind != kind || e.Logging != logging {
			t.Fatalf("got %+v, want kind %d with logging %t", e, kind, logging)
		}
		return e
	}
	source, target := connect(), connect()
	assert.OK(t, source.Resume())
	assert.True(t, "new rings are unused", !expect(vhostuser.Starting, false).At.Used)
	assert.OK(t, errors.Join(source.Flush(), source.Log(newLog(t, source))))
	expect(vhostuser.LoggingChanged, true)
	assert.OK(t, source.Pause())
	drained := expect(vhostuser.Drained, true).At

	target.Load(source)
	assert.OK(t, target.Resume())
	assert.Equal(t, "the target's start", expect(vhostuser.Starting, false), vhostuser.Event{At: drained})
	assert.OK(t, errors.Join(target.AwaitConfigChange(), target.Flush(), target.Pause()))
	assert.True(t, "a request moves the point", drained.Used && expect(vhostuser.Drained, false).At != drained)
	assert.OK(t, target.SetWriteback(true))
	expect(vhostuser.Configuring, false)
	source.Close()
	assert.Equal(t, "the last event", <-events, vhostuser.Event{Kind: vhostuser.HungUp})
}

func TestRefusedEventEndsTheConnection(t *testing.T) {
	for _, kind := range []vhostuser.EventKind{vhostuser.Starting, vhostuser.Drained} {
		d := startShared(t, func(e vhostuser.Event) error {
			if e.Kind == kind {
				return errors.New("refused")
			}
			return nil
		})()
		submitReads(t, d, 1)
		err := d.Resume()
		if kind == vhostuser.Drained {
			assert.OK(t, err)
			reap(t, d, 1)
			err = d.Pause()
		}
		assert.True(t, "the front end gets an error", err != nil)
		assert.OK(t, d.Conn().AwaitHangUp())
		assert.True(t, "nothing more is served", !d.Queues[0].Ready())
	}
}
