package ledger

import (
	"maps"
	"slices"

	"vhost-dedup/dedup/internal/catalog"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/journal"
)

// giveUpVolumes follows the replay of all before a gap that no summary covers. Any block of any
// writable volume may have been written since, so all become errors, and a snapshot keeps what
// they had. Only then is the rest of the journal erased, so a repair that is cut short does the same.
func (r *recovery) giveUpVolumes() error {
	r.how.GaveUp("the changes after a gap in the journal, those to the list of volumes included")
	if err := r.nameStranded(); err != nil {
		return err
	}
	for _, v := range r.Catalog.All() {
		if v.Hidden() || v.Flags&catalog.ReadOnly != 0 || v.Root == lostMap {
			continue
		}
		before := catalog.Volume{
			Size: v.Size, Flags: v.Flags & (catalog.Inherited | catalog.Stale), Root: v.Root, Shrunk: v.Shrunk,
			Source: v.Name, SourceSerial: v.Serial, Base: v.Base, Backing: v.Backing,
		}
		name, err := r.Catalog.AddSalvaged(before, v.Name, ".before-gap")
		if err != nil {
			return err
		}
		r.loseMap(v)
		r.how.GaveUp("the last writes to volume %q; the snapshot %q has its earlier content, and a rollback to that accepts it", v.Name, name)
	}
	if err := r.ledger.CheckpointAt(r.chain.End); err != nil {
		return err
	}
	return r.Journal.Erase(r.scanner, r.chain)
}

// nameStranded names the volumes that are known to have been made or published after the gap.
func (r *recovery) nameStranded() error {
	names, published := map[core.VolumeID]string{}, map[core.VolumeID]bool{}
	err := r.scanner.Stranded(r.chain, func(f *journal.Frame) error {
		for record, err := range f.Records() {
			if err != nil {
				return err
			}
			if record.Kind == journal.Create {
				names[record.Volume] = record.Name
			}
			if (record.Kind == journal.Create || record.Kind == journal.Update) && !catalog.Flags(record.Flags).Hidden() {
				published[record.Volume] = true
			}
		}
		return nil
	})
	for _, id := range slices.Sorted(maps.Keys(published)) {
		if v := r.Catalog.Get(id); v != nil && v.Flags&catalog.Staged != 0 {
			names[id] = v.Name
		}
		if name, made := names[id]; made {
			r.how.GaveUp("volume %q, which was made after the gap", name)
		}
	}
	return err
}
