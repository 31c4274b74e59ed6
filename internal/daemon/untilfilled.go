package daemon

import (
	"context"
	"errors"
	"regexp"

	"go.uber.org/zap"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/control"
)

// A volume that arrives is lazy. If no other host has it whole, the content that it
// replaces may be the only sound copy of blocks that the store has lost. That stays as
// a snapshot, which outlasts a restart, until the volume is filled in.
const untilFilled = ".until-filled"

var untilFilledName = regexp.MustCompile(regexp.QuoteMeta(untilFilled) + `(-\d+)?$`)

func (y *migrator) keepUntilFilled() error {
	m, source := y.m, y.v.path.disk.Name
	for attempt := 1; ; attempt++ {
		name := m.nameAfter(source, untilFilled, attempt)
		if _, err := m.pool.Volume(name); err != nil {
			_, err := m.Copy(m.working, []control.Spec{{Name: name, Source: source, Snapshot: true}})
			return err
		}
	}
}

// keptUntilFilled returns those snapshots, by the serial of their volume.
func (m *manager) keptUntilFilled() map[string][]string {
	kept := map[string][]string{}
	for _, v := range m.all() {
		if name := v.path.disk.Name; untilFilledName.MatchString(name) && v.store.Info().Stale {
			serial := v.store.Origin().SourceSerial
			kept[serial] = append(kept[serial], name)
		}
	}
	return kept
}

// awaitFill waits for the volume to be filled in, and then deletes what was kept until
// then. "volume info" shows why a fill fails.
func (y *migrator) awaitFill(ctx context.Context) error {
	y.installing.Lock()
	kept := y.m.keptUntilFilled()[y.serial]
	y.installing.Unlock()
	err := y.v.store.Fill(ctx, nil)
	if errors.Is(err, dedup.ErrDamaged) && len(kept) > 0 {
		y.m.log.Warn("the volume cannot be filled in, so the stale copy that it has replaced is kept", zap.String("volume", y.v.path.disk.Name), zap.Strings("snapshots", kept), zap.Error(err))
	}
	if err != nil {
		return nil //nolint:nilerr // the next start tries again
	}
	for _, name := range kept {
		if errDelete := y.m.Delete(ctx, name, false); fault.KindOf(errDelete) != fault.NotFound {
			err = errors.Join(err, errDelete)
		}
	}
	return err
}

// resumeFills is awaitFill for the volumes that arrived before this start.
func (m *manager) resumeFills() {
	kept := m.keptUntilFilled()
	for _, v := range m.all() {
		if y := v.path.migrator; len(kept[y.serial]) > 0 {
			y.freeLater(func() error { return y.awaitFill(m.working) })
		}
	}
}
