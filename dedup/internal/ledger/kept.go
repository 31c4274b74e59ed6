package ledger

import (
	"errors"

	"vhost-dedup/dedup/internal/catalog"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/journal"
	"vhost-dedup/dedup/internal/maps"
)

// ErrAbsent is the error for a block that the volume's backing has yet to fetch.
var ErrAbsent = errors.New("the block has not been fetched")

// lookUpBacking returns what a marker of a volume stands for.
func (tx *Tx) lookUpBacking(v *catalog.Volume, at core.LBN) (maps.Entry, error) {
	backing := tx.Catalog.Get(v.Backing)
	if backing == nil {
		return maps.Lost, nil
	}
	if at >= backing.Blocks() {
		return 0, nil
	}
	e, err := tx.Maps.Lookup(backing.Root, at)
	switch {
	case e != maps.Absent:
		return e, err
	case backing.Backing == 0: // nothing will fetch it
		return maps.Lost, nil
	}
	return 0, ErrAbsent
}

// View returns a volume's map together with its backing's.
func (tx *Tx) View(v *catalog.Volume) maps.View {
	if backing := tx.Catalog.Get(v.Backing); backing != nil {
		return maps.View{Node: v.Root.Node, Backing: backing.Root.Node}
	}
	return maps.View{Node: v.Root.Node, Backing: maps.LostNode}
}

func (tx *Tx) keep(v *catalog.Volume, r *journal.Record) error {
	next, owner := *v, tx.Catalog.Get(r.Source)
	next.Flags, next.Ref, next.Base = v.Flags&^catalog.Staged|catalog.Kept, r.Ref, 0
	if owner == nil || owner.Flags&(catalog.Kept|catalog.Dying) != 0 || owner == v || !next.Valid() || !next.Available() {
		return core.Damagef("the journal makes volume %d a base, which cannot be", r.Volume)
	}
	// The push did not read what it shares with the base before, lost parts included.
	if before := tx.Catalog.Get(v.Base); before != nil {
		next.Suspect = before.Suspect
	}
	tx.Catalog.Change(v, func() { *v = next })
	tx.Catalog.Change(owner, func() { owner.Base = v.ID })
	return nil
}

func (tx *Tx) attach(v *catalog.Volume, r *journal.Record) error {
	id, _ := tx.Catalog.NextKeptID()
	backing := catalog.Volume{
		ID: id, Name: r.Name, Size: v.Size, Flags: catalog.Kept, Root: maps.Subtree{Node: maps.AbsentNode}, Backing: id, Ref: r.Ref, Pinned: true,
	}
	if v.Root.Node != 0 || !backing.Valid() || tx.Catalog.Named(r.Name) != nil {
		return core.Damagef("the journal gives volume %d a backing, which cannot be", r.Volume)
	}
	tx.Catalog.Add(backing)
	tx.Catalog.Change(v, func() { v.Root, v.Base, v.Backing = backing.Root, id, id })
	return nil
}

// adopt changes no content. So it does no harm that a replay which has left
// writes out meets other markers than were there at first.
func (tx *Tx) adopt(v *catalog.Volume, from core.LBN) error {
	backing := tx.Catalog.Get(v.Backing)
	if backing == nil || backing.Backing != 0 {
		return core.Damagef("the journal has volume %d adopt a backing that is not filled", v.ID)
	}
	root := v.Root
	err := tx.Maps.Adopt(&root, backing.Root, from)
	tx.Catalog.SetRoot(v, root)
	return err
}

func detach(v *catalog.Volume, from uint16) {
	if from&journal.FromBase != 0 {
		v.Base = 0
	}
	if from&journal.FromBacking != 0 {
		v.Backing = 0
	}
	if from&journal.FromPin != 0 {
		v.Pinned = false
	}
}
