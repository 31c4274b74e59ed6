package daemon

import (
	"cmp"
	"context"
	"errors"

	"go.uber.org/zap"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/control"
	"vhost-dedup/internal/daemon/advice"
	"vhost-dedup/internal/layout"
)

func (m *manager) Create(ctx context.Context, spec control.Spec) (control.Volume, error) {
	if spec.Source == "" && !spec.Snapshot {
		return m.add(ctx, spec, func() (*dedup.Volume, error) { return m.stage(spec, nil) })
	}
	return only(m.Copy(ctx, []control.Spec{spec}))
}

func only(made []control.Volume, err error) (control.Volume, error) {
	if err != nil {
		return control.Volume{}, err
	}
	return made[0], nil
}

// stage makes a volume that appears, also after a crash, only with its
// settings and with all that fill imports, if there is one.
func (m *manager) stage(spec control.Spec, fill func(*dedup.Volume) error) (*dedup.Volume, error) {
	store, err := m.pool.StageVolume(spec.Name, spec.Size)
	if err != nil {
		return nil, err
	}
	if spec.SectorSize != 0 {
		err = store.SetSectorSize(spec.SectorSize)
	}
	if err == nil && spec.Private {
		err = store.SetPrivate(true)
	}
	if err == nil && fill != nil {
		if err = store.SetImported(spec.Image); err == nil {
			err = fill(store)
		}
	}
	if err == nil {
		err = store.Publish()
	}
	if err != nil {
		return nil, errors.Join(err, store.Abandon())
	}
	return store, nil
}

// add is addAll for the one volume that spec describes.
func (m *manager) add(ctx context.Context, spec control.Spec, build func() (*dedup.Volume, error)) (control.Volume, error) {
	return only(m.addAll(ctx, []string{spec.Name}, func() ([]*dedup.Volume, error) {
		store, err := build()
		return []*dedup.Volume{store}, err
	}))
}

// addAll has build make volumes with these names, and serves them. If one cannot
// be served, all are removed again.
func (m *manager) addAll(ctx context.Context, names []string, build func() ([]*dedup.Volume, error)) ([]control.Volume, error) {
	release, err := m.claim(ctx, names...)
	if err != nil {
		return nil, err
	}
	defer release()
	for _, name := range names {
		if err := m.checkNewName(name); err != nil {
			return nil, err
		}
	}
	if m.serving != nil {
		release, err := m.serving.sockets.Reserve(len(names))
		if err != nil {
			return nil, err
		}
		defer release()
	}
	stores, err := build()
	if err != nil && m.working.Err() != nil {
		return nil, m.whyStopped()
	} else if err != nil {
		return nil, advice.Explain(err)
	}
	var created []control.Volume
	for _, store := range stores {
		v, err := m.adopt(store)
		if err != nil {
			for _, name := range names {
				err = errors.Join(err, m.remove(name))
			}
			return nil, err
		}
		created = append(created, v.describe())
	}
	for _, v := range created {
		m.log.Info("volume created", zap.String("volume", v.Name), zap.Int64("size", v.Size))
	}
	return created, nil
}

// checkNewName reports why no volume can be given a name now, or nil.
func (m *manager) checkNewName(name string) error {
	if _, err := m.lookUp(name); err == nil {
		return fault.Conflict.Errorf("volume %q already exists; choose another name, or delete it first", name)
	}
	return m.checkName(name)
}

// checkName also allows for the length of a socket's path.
func (m *manager) checkName(name string) error {
	return cmp.Or(CheckName(name), layout.CheckSocketPath(m.layout.Volume(name)))
}

// CheckName reports whether name can be a volume's.
func CheckName(name string) error { return advice.Explain(dedup.CheckName(name)) }
