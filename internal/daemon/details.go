package daemon

import (
	"context"
	"errors"
	"slices"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/control"
	"vhost-dedup/internal/daemon/advice"
	"vhost-dedup/internal/daemon/attach/attachments"
)

func (m *manager) Details(ctx context.Context, name string, progress control.Progress) ([]control.Details, error) {
	var volumes []*entry
	if name == "" {
		volumes = slices.Collect(m.volumes.all())
	} else if e, err := m.lookUp(name); err == nil {
		volumes = []*entry{e}
	} else {
		return nil, err
	}
	return runJob(m, control.AskAgain, func() ([]control.Details, error) {
		const steps = 1000 // of progress, for each volume
		list := make([]control.Details, 0, len(volumes))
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

func (m *manager) details(v *entry, exclusive int64, stored control.Stored) control.Details {
	origin := v.store.Origin()
	d := control.Details{Volume: v.describe(), Stored: stored, ExclusiveBytes: exclusive, Created: origin.Created, Source: origin.Source}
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
	if open := v.opened.Load(); open != nil {
		if vm, held := open.attach.Holder(); held {
			d.HolderPID, d.HolderName, d.HolderNBD = vm.PID(), vm.Name(), vm.IsMember()
		}
		d.NBDClients, d.Trouble = nbdClients(open.attach.Members()), open.trouble()
	}
	return d
}

// nbdClients takes the pid of each connection.
func nbdClients(pids []int) (clients []control.NBDClient) {
	for _, pid := range pids {
		i := slices.IndexFunc(clients, func(c control.NBDClient) bool { return c.PID == pid })
		if i < 0 {
			i, clients = len(clients), append(clients, control.NBDClient{PID: pid, Name: attachments.Identify(pid).Name()})
		}
		clients[i].Connections++
	}
	return clients
}
