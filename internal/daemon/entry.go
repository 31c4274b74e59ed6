package daemon

import (
	"sync"
	"sync/atomic"

	"go.uber.org/zap"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/daemon/attach"
	"vhost-dedup/internal/daemon/migration"
	"vhost-dedup/internal/daemon/nbdexport"
	"vhost-dedup/internal/daemon/vhostblk"
)

// An entry is a volume under one name. It is idle, and has nothing but its socket,
// until a VM dials that, or an NBD client or a command needs it. Then it is open for good.
type entry struct {
	manager *manager
	name    string
	store   *dedup.Volume
	socket  *vhostblk.Socket // nil unless serving

	opening sync.Once
	opened  atomic.Pointer[volume] // nil while it is idle
}

// A volume is an open entry, with what each layer keeps of it.
type volume struct {
	*entry
	attach    *attach.Volume
	migration *migration.Volume
	lender    *vhostblk.Lender
	endpoint  *vhostblk.Endpoint  // nil unless serving
	export    *nbdexport.Endpoint // likewise
}

// newEntry gives a volume its socket, in a daemon. One that has been renamed goes on
// with the statistics of its former self.
func (m *manager) newEntry(store *dedup.Volume, former *volume) (*entry, error) {
	info := store.Info()
	e := &entry{manager: m, name: info.Name, store: store}
	if m.serving != nil {
		e.socket = m.serving.sockets.New(e, info, m.layout.Volume(info.Name))
	}
	if former != nil || m.migrations.Attach.HasRecords(info) {
		e.openAfter(former)
	}
	if m.serving == nil {
		return e, nil
	}
	if err := e.socket.Listen(); err != nil {
		e.closeLayers()
		return nil, err
	}
	return e, nil
}

func (e *entry) open() *volume { return e.openAfter(nil) }

func (e *entry) openAfter(former *volume) *volume {
	e.opening.Do(func() {
		m := e.manager
		v := &volume{entry: e, lender: vhostblk.NewLender(m.pages, e.store.Info())}
		v.migration, v.attach = m.migrations.Open(e.store)
		if former != nil {
			v.attach.InheritStats(former.attach)
			v.lender.InheritStats(former.lender)
		}
		if m.serving != nil {
			v.endpoint = vhostblk.NewEndpoint(e.socket, v.attach, e.store, v.lender, m.log.WithLazy(zap.String("volume", e.name)))
			v.export = nbdexport.NewEndpoint(v.attach, e.store, v.lender.Guestless())
			v.attach.Serve()
		}
		e.opened.Store(v)
		m.memory.add(openBytes)
	})
	return e.opened.Load()
}

// Endpoint implements vhostblk.Volume.
func (e *entry) Endpoint() *vhostblk.Endpoint { return e.open().endpoint }

// Awaited implements vhostblk.Volume.
func (e *entry) Awaited() bool { return e.usage().Waiting }

func (e *entry) usage() attach.Usage {
	if v := e.opened.Load(); v != nil {
		return v.attach.Usage()
	}
	return attach.Usage{}
}

func (e *entry) closeLayers() {
	if v := e.opened.Load(); v != nil {
		if v.attach.Close(); v.export != nil {
			v.export.Close()
		}
	}
}

func (e *entry) stopServing() error {
	if e.closeLayers(); e.socket == nil {
		return nil
	}
	defer e.closeLayers() // a VM that has just dialled opens them
	return e.socket.Close()
}

// unserved says why a daemon has no socket for the volume, or is empty.
func (e *entry) unserved() string {
	if e.socket == nil {
		return ""
	}
	if err := e.socket.WhyUnserved(); err != nil {
		return err.Error()
	}
	return ""
}
