package daemon

import (
	"context"
	"errors"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/control"
	"vhost-dedup/internal/daemon/advice"
)

func (m *manager) Details(ctx context.Context, name string, progress control.Progress) ([]control.Details, error) {
	volumes := m.all()
	if name != "" {
		v, err := m.find(name)
		if err != nil {
			return nil, err
		}
		volumes = []*volume{v}
	}
	return runJob(m, control.AskAgain, func() ([]control.Details, error) {
		const steps = 1000 // of progress, for each volume
		list := []control.Details{}
		for i, v := range volumes {
			exclusive, err := v.store.ExclusiveBytes(ctx, func(done, total int64) {
				progress(int64(i)*steps+done*steps/max(total, 1), int64(len(volumes))*steps)
			})
			var stored control.Stored
			if err == nil {
				stored, err = m.stored(ctx, v)
			}
			if name == "" && errors.Is(err, dedup.ErrNotFound) { // deleted meanwhile
				continue
			} else if err != nil {
				return nil, advice.Explain(err)
			}
			list = append(list, m.details(v, exclusive, stored))
		}
		return list, nil
	})
}

func (m *manager) details(v *volume, exclusive int64, stored control.Stored) control.Details {
	origin := v.store.Origin()
	d := control.Details{Volume: m.describe(v), Stored: stored, ExclusiveBytes: exclusive, Created: origin.Created, Source: origin.Source}
	switch {
	case origin.Imported:
		d.Origin = control.OriginImport
	case d.ReadOnly:
		d.Origin = control.OriginSnapshot
	case origin.Source != "":
		d.Origin = control.OriginClone
	case !origin.Created.IsZero():
		d.Origin = control.OriginEmpty
	}
	if vm, held := v.attach.Holder(); held {
		d.HolderPID, d.HolderName = vm.PID(), vm.Name()
	}
	return d
}
