package nbdexport

import (
	"iter"
	"net"
	"os"
	"path/filepath"
	"testing"

	"go.uber.org/zap"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/daemon/attach"
	"vhost-dedup/internal/layout"
	"vhost-dedup/internal/nbd"
	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/nbdclient"
)

// A rig is a catalog of one volume, and tells whether each change is to be durable.
type rig struct {
	endpoint *Endpoint
	socket   string
	durable  chan bool
}

func (r *rig) All() iter.Seq2[string, *dedup.Volume] {
	return func(func(string, *dedup.Volume) bool) {}
}
func (r *rig) Content(string) (*dedup.Volume, error) { return r.endpoint.content, nil }
func (r *rig) Endpoint(string) (*Endpoint, error)    { return r.endpoint, nil }

type spy struct {
	Exports
	durable chan bool
}

type spiedSession struct {
	*session
	durable chan bool
}

func (x spy) Open(c *nbd.Conn, name string, contexts []nbd.Context) (nbd.Backend, nbd.Info, error) {
	backend, info, err := x.Exports.Open(c, name, contexts)
	if err != nil {
		return nil, info, err
	}
	return spiedSession{backend.(*session), x.durable}, info, nil
}

func (s spiedSession) Submit(r *nbd.Request) {
	if s.session.Submit(r); r.Command.Changes() {
		s.durable <- s.calls[r.Slot].work.Durable
	}
}

func newRig(t *testing.T) *rig {
	place := layout.Layout{Pool: t.TempDir(), RunDir: assert.Must(os.MkdirTemp("", "nbd"))}
	pool := assert.Must(dedup.Open(place.Pool, dedup.Options{Create: true, Memory: dedup.MinMemory}))
	content := assert.Must(pool.CreateVolume("disk", 1<<20))
	volume := assert.Must(attach.NewHost(t.Context(), attach.Options{Pool: pool, Layout: place, Log: zap.NewNop()})).Open(content, nil)
	r := &rig{endpoint: NewEndpoint(volume, content, nil), socket: filepath.Join(place.RunDir, "nbd"), durable: make(chan bool, 16)}
	server := nbd.Serve(assert.Must(net.ListenUnix("unix", &net.UnixAddr{Name: r.socket})), spy{Exports{r}, r.durable}, nbd.DefaultLimits(), nil)
	t.Cleanup(func() {
		assert.OK(t, server.Close())
		volume.Close()
		assert.OK(t, pool.Close())
		assert.OK(t, os.RemoveAll(place.RunDir))
	})
	return r
}

func (r *rig) open(t *testing.T) *nbdclient.Client {
	c := assert.Must(nbdclient.Open(r.socket, "disk"))
	t.Cleanup(func() { c.Close() })
	return c
}

func TestFUAAndWriteThroughAreDurable(t *testing.T) {
	r := newRig(t)
	for _, test := range []struct {
		writeThrough bool
		flags        uint16
	}{{false, 0}, {false, nbdclient.FUA}, {true, 0}} {
		assert.OK(t, r.endpoint.content.SetWriteThrough(test.writeThrough))
		c := r.open(t)
		for _, change := range []nbdclient.Request{{Command: nbdclient.Write, Data: []byte("x")}, {Command: nbdclient.Trim, Length: 1}, {Command: nbdclient.WriteZeroes, Length: 1}} {
			change.Flags = test.flags
			assert.Must(c.Do(change))
			assert.Equal(t, "durable", <-r.durable, test.writeThrough || test.flags != 0)
		}
	}
}

func TestChangesWaitForThoseOfADeadConnection(t *testing.T) {
	r := newRig(t)
	c, release := r.open(t), r.endpoint.holdChanges()
	write := nbdclient.Request{Command: nbdclient.Write, Cookie: 1, Data: []byte("x")}
	assert.OK(t, c.Send(write))
	for range 20 {
		assert.Equal(t, "what is read meanwhile", assert.Must(c.Get(0, 1))[0], 0)
	}
	release()
	assert.Equal(t, "the next reply", assert.Must(c.Receive(write)).Cookie, 1)
}

func TestClosedEndpointHasNoClient(t *testing.T) {
	r := newRig(t)
	c := r.open(t)
	r.endpoint.Close()
	assert.OK(t, c.AwaitHangUp())
	_, err := nbdclient.Open(r.socket, "disk")
	assert.True(t, "the next is refused", err != nil)
}
