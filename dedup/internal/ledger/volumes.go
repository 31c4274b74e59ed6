package ledger

import (
	"vhost-dedup/dedup/internal/catalog"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/journal"
)

// Create is Commit for up to journal.MaxGroup records of kind Create.
// They take effect at one instant and share a frame, so a crash leaves all or none.
func (tx *Tx) Create(records []journal.Record) error {
	defer tx.Pager.Unhold()
	tx.Journal.Seal()
	if err := tx.Admit(); err != nil {
		return err
	}
	if err := tx.admitVolumes(); err != nil {
		return err
	}
	if err := tx.create(records...); err != nil {
		return err
	}
	for i := range records {
		tx.Journal.Add(&records[i])
	}
	return nil
}

func (tx *Tx) create(records ...journal.Record) (err error) {
	next, _ := tx.Catalog.NextID(len(records))
	volumes := make([]catalog.Volume, len(records))
	for i, r := range records {
		v := &volumes[i]
		*v = catalog.Volume{ID: r.Volume, Name: r.Name, Serial: r.Serial, Size: r.Size, Flags: catalog.Flags(r.Flags), Created: r.Created}
		source := tx.Catalog.Get(r.Source)
		if !v.Valid() || v.ID != next+core.VolumeID(i) || source == nil && r.Source != 0 || tx.Catalog.Named(v.Name) != nil {
			return core.Damagef("the journal creates volume %d, which cannot be", r.Volume)
		}
		if source != nil {
			v.Root, v.Shrunk, v.Source, v.SourceSerial = source.Root, source.Shrunk, source.Name, source.Serial
			if v.Base, v.Backing = source.Base, source.Backing; source.Flags&catalog.Kept != 0 {
				v.Base, v.Source, v.SourceSerial = source.ID, "", 0
			}
			err = core.Worse(err, tx.Maps.PrepareShare(v.Root.Node))
		}
	}
	if err != nil {
		return err
	}
	for _, v := range volumes {
		tx.Maps.Share(v.Root.Node)
		tx.Catalog.Add(v)
	}
	return nil
}

// amend changes what the catalog says of a volume, and not its map.
func (tx *Tx) amend(v *catalog.Volume, r *journal.Record) error {
	next := *v
	switch r.Kind {
	case journal.Rename:
		if next.Name = r.Name; tx.Catalog.Named(r.Name) != nil {
			return core.Damagef("the journal gives volume %d the name of another", r.Volume)
		}
	case journal.Limit:
		next.IOPS, next.Bandwidth = r.IOPS, r.Bandwidth
	case journal.Import:
		next.Source, next.Flags = r.Name, next.Flags|catalog.Imported
	default:
		next.Size, next.Flags, next.Shrunk = r.Size, catalog.Flags(r.Flags), v.Shrunk || r.Size < v.Size
	}
	if next.Flags&catalog.Dying != 0 {
		next.Base, next.Backing = 0, 0
	}
	if !next.Valid() {
		return core.Damagef("the journal gives volume %d an invalid size, name or limit", r.Volume)
	}
	tx.Catalog.Change(v, func() { *v = next })
	return nil
}

// rollBack hands the volume's map to a new, staged volume. Freeing a map
// takes many steps, and that is how a crash among them leaks nothing.
func (tx *Tx) rollBack(v, source *catalog.Volume, r *journal.Record) error {
	id, _ := tx.Catalog.NextID(1)
	old := catalog.Volume{ID: id, Name: r.Name, Size: v.Size, Flags: catalog.Staged | catalog.ReadOnly, Root: v.Root, Base: v.Base, Backing: v.Backing}
	if source == nil || !old.Valid() || tx.Catalog.Named(old.Name) != nil {
		return core.Damagef("the journal rolls volume %d back, which cannot be", r.Volume)
	}
	if err := tx.Maps.PrepareShare(source.Root.Node); err != nil {
		return err
	}
	tx.Maps.Share(source.Root.Node)
	tx.Catalog.Add(old)
	tx.Catalog.Change(v, func() {
		v.Root, v.Shrunk, v.Size, v.Backing = source.Root, source.Shrunk, source.Size, source.Backing
		// Any base is better than none, unless it would be fetched for nobody.
		if base := tx.Catalog.Get(v.Base); source.Base != 0 || base != nil && base.Backing != 0 {
			v.Base = source.Base
		}
	})
	return nil
}
