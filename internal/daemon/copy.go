package daemon

import (
	"context"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/control"
)

func (m *manager) Copy(ctx context.Context, specs []control.Spec) ([]control.Volume, error) {
	var copies []dedup.Copy
	var names []string
	for _, spec := range specs {
		if spec.Source == "" || spec.Size != 0 {
			return nil, fault.Invalid.Errorf("an empty volume takes a size; a clone or a snapshot takes a source instead")
		}
		if spec.SectorSize != 0 {
			return nil, fault.Invalid.Errorf("a clone or a snapshot has the sector size of its source")
		}
		copies = append(copies, dedup.Copy{Source: spec.Source, Name: spec.Name, ReadOnly: spec.Snapshot, Private: spec.Private})
		names = append(names, spec.Name)
	}
	return m.addAll(ctx, names, func() ([]*dedup.Volume, error) {
		for i, c := range copies {
			source, err := m.find(c.Source)
			if err != nil {
				return nil, err
			}
			copies[i].Stale = c.ReadOnly && source.attach.IsStale(ctx)
		}
		return m.pool.Copy(copies...)
	})
}
