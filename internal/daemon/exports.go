package daemon

import (
	"iter"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/daemon/nbdexport"
	"vhost-dedup/internal/layout"
	"vhost-dedup/internal/nbd"
)

// serveNBD follows adoptVolumes, so that a client which reconnects finds its volume.
func (m *manager) serveNBD(group layout.Group) error {
	listener, err := layout.Listen(m.layout.NBD(), group)
	if err == nil {
		m.serving.nbd = nbd.Serve(listener, nbdexport.Exports{Catalog: exported{m}}, nbd.DefaultLimits(), m.log)
	}
	return err
}

// exported is a manager as an nbdexport.Catalog.
type exported struct{ m *manager }

func (x exported) All() iter.Seq2[string, *dedup.Volume] {
	return func(yield func(string, *dedup.Volume) bool) {
		for e := range x.m.volumes.all() {
			if !yield(e.name, e.store) {
				return
			}
		}
	}
}

func (x exported) Content(name string) (*dedup.Volume, error) {
	e, err := x.m.lookUp(name)
	if err != nil {
		return nil, err
	}
	return e.store, nil
}

func (x exported) Endpoint(name string) (*nbdexport.Endpoint, error) {
	v, err := x.m.find(name)
	if err != nil {
		return nil, err
	}
	return v.export, nil
}
