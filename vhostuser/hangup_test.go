package vhostuser_test

import (
	"errors"
	"os"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/frontend"
	"vhost-dedup/vhostuser"
)

func TestHangUpIsDeferredOnlyForAStoppedOldQEMU(t *testing.T) {
	type message struct {
		kind         frontend.Message
		acknowledged bool
	}
	var (
		call, features = message{frontend.SetVringCall, false}, message{frontend.SetFeatures, false}
		kick, enable   = message{frontend.SetVringKick, false}, message{frontend.SetVringEnable, false}
		syncEnable     = message{frontend.SetVringEnable, true}
	)
	for name, c := range map[string]struct {
		says     []message
		deferred bool
	}{
		"QEMU 7.2, stopped":  {[]message{call, features, enable}, true},
		"QEMU 7.2, started":  {[]message{call, features, kick}, false},
		"QEMU 10.0, stopped": {[]message{call, features, syncEnable}, false},
		"another, stopped":   {[]message{features, call, enable}, false},
	} {
		t.Run(name, func(t *testing.T) {
			s := start(t)
			conn, err := frontend.Dial(s.Socket)
			assert.OK(t, err)
			defer conn.Close()
			event, err := unix.Eventfd(0, unix.EFD_CLOEXEC)
			assert.OK(t, err)
			defer unix.Close(event)
			for _, m := range c.says {
				payload := frontend.Pack(uint64(0))
				if m == features {
					payload = frontend.Pack(frontend.FeatureProtocol)
				}
				if m.acknowledged {
					assert.OK(t, conn.Set(m.kind, payload))
				} else {
					assert.OK(t, conn.Send(frontend.Encode(m.kind, frontend.FlagVersion, payload), event))
				}
			}
			_, err = conn.Get(frontend.GetFeatures, nil)
			assert.OK(t, errors.Join(err, s.Close()))

			if conn.HasHungUp() == c.deferred {
				t.Errorf("the hang-up is visible: %v", c.deferred)
			}
			if err := conn.Send(frontend.Encode(frontend.GetFeatures, frontend.FlagVersion, nil)); !errors.Is(err, unix.EPIPE) {
				t.Errorf("the next message gave %v", err)
			}
		})
	}
}

func TestCloseLetsAHandshakeFinish(t *testing.T) {
	vhostuser.SetHandshakeTime(t, time.Hour)
	for range 50 { // Close finds the connection accepted in some rounds, and queued in others
		s := start(t)
		conn, err := frontend.Dial(s.Socket)
		assert.OK(t, err)
		var frontEnd sync.WaitGroup
		frontEnd.Go(func() {
			for _, err := os.Stat(s.Socket); err == nil; _, err = os.Stat(s.Socket) {
				time.Sleep(time.Millisecond)
			}
			if _, err := conn.Get(frontend.GetFeatures, nil); err != nil {
				t.Errorf("in the handshake: %v", err)
			}
			conn.Close()
		})
		assert.OK(t, s.Close())
		frontEnd.Wait()
	}
}

func TestCloseDoesNotWaitForAStartedDevice(t *testing.T) {
	vhostuser.SetHandshakeTime(t, time.Hour)
	s := start(t)
	connect(t, s, frontend.Options{})
	assert.OK(t, s.Close())
}
