package migration

import (
	"errors"
	"regexp"

	"go.uber.org/zap"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/base/fault"
)

// A volume that arrives is lazy. If no other host has it whole, the content that it
// replaces may be the only sound copy of blocks that the store has lost. That stays as
// a snapshot, which outlasts a restart, until the volume is filled in.
const untilFilled = ".until-filled"

var untilFilledName = regexp.MustCompile(regexp.QuoteMeta(untilFilled) + `(-\d+)?$`)

func (v *Volume) keepUntilFilled() error {
	h, source := v.host, v.attach.Name()
	for attempt := 1; ; attempt++ {
		name := h.nameAfter(source, untilFilled, attempt)
		if _, err := h.Pool.Volume(name); err != nil {
			return h.Catalog.Snapshot(h.Working, source, name, false)
		}
	}
}

// keptUntilFilled returns those snapshots, by the serial of their volume.
func (h *Host) keptUntilFilled() map[string][]string {
	kept := map[string][]string{}
	var names []string
	h.Pool.AnyVolume(func(info dedup.VolumeInfo) bool {
		if info.Stale && untilFilledName.MatchString(info.Name) {
			names = append(names, info.Name)
		}
		return false
	})
	for _, name := range names {
		if snapshot, err := h.Pool.Volume(name); err == nil {
			serial := snapshot.Origin().SourceSerial
			kept[serial] = append(kept[serial], name)
		}
	}
	return kept
}

// awaitFill waits for the volume to be filled in, and then deletes what was kept until
// then. "volume info" shows why a fill fails.
func (v *Volume) awaitFill() error {
	ctx := v.host.Working
	v.installing.Lock()
	kept := v.host.keptUntilFilled()[v.content.Info().Serial]
	v.installing.Unlock()
	err := v.content.Fill(ctx, nil)
	if errors.Is(err, dedup.ErrDamaged) && len(kept) > 0 {
		v.host.Log.Warn("the volume cannot be filled in, so the stale copy that it has replaced is kept", zap.String("volume", v.attach.Name()), zap.Strings("snapshots", kept), zap.Error(err))
	}
	if err != nil {
		return nil //nolint:nilerr // the next start tries again
	}
	for _, name := range kept {
		if errDelete := v.host.Catalog.Delete(ctx, name, false); fault.KindOf(errDelete) != fault.NotFound {
			err = errors.Join(err, errDelete)
		}
	}
	return err
}

// ResumeFills goes on waiting for the volumes that arrived before this start. Find
// returns nil for a name that no volume has.
func (h *Host) ResumeFills(find func(name string) *Volume) {
	for serial := range h.keptUntilFilled() {
		content, err := h.Pool.VolumeWithSerial(serial)
		if err != nil {
			continue
		}
		if v := find(content.Info().Name); v != nil {
			v.freeLater(v.awaitFill)
		}
	}
}
