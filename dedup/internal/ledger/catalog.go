package ledger

import (
	"fmt"

	"vhost-dedup/dedup/internal/catalog"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/pager"
)

// catalogWork is the catalog.Catalog.Work at which a checkpoint is due. New volumes wait
// for one at twice that, so the recent ones fit the room that a superblock keeps.
const catalogWork = 64 << 10

// RecentVolumeBytes is the usual limit of that name: about 130 volumes.
const RecentVolumeBytes = catalogWork / 2

const errCatalog = core.Obstacle("a checkpoint of the catalog")

// loadCatalog leaves one that has lost volumes to a repair.
func (l *Ledger) loadCatalog() error {
	c, err := catalog.Load(l.files.Super.Catalog, pager.Records{Pager: l.tx.Pager, Table: pager.Catalog})
	if err != nil {
		return err
	}
	if l.tx.Catalog = c; c.Incomplete && !l.files.Repair {
		return core.Damagef("part of its list of volumes is lost")
	}
	for _, n := range c.LostPages {
		if err := c.Store(n); err != nil {
			return err
		}
	}
	return nil
}

func (tx *Tx) catalogDue() bool { return tx.Catalog.Work > catalogWork }

// admitVolumes keeps the superblock from growing without end. While it has only a few
// volumes, new ones need no space, and can be made on a full filesystem.
func (tx *Tx) admitVolumes() error {
	if tx.Catalog.Work > 2*catalogWork {
		return errCatalog
	}
	if tx.Catalog.RecentBytes() <= RecentVolumeBytes {
		return nil
	}
	err := tx.Catalog.Reserve()
	if err != nil && !core.IsObstacle(err) {
		return fmt.Errorf("the list of volumes cannot grow: %w", err)
	}
	return err
}

// storeCatalog comes just before a checkpoint, and moves the recent volumes to the table
// if they are many, a page in each hold of the lock. Those for which there is no space,
// memory or sound directory stay in the superblock.
func (l *Ledger) storeCatalog() {
	tx := &l.tx
	more := Get(l, func(tx *Tx) bool { return tx.Catalog.RecentBytes() > tx.Limits.RecentVolumeBytes })
	for n := uint64(0); more; n++ {
		_ = tx.Pager.Do(func() error {
			n, more = tx.Catalog.NextToStore(n)
			if more = more && tx.failure == nil && tx.Pager.Pinned() <= tx.Pager.Budget(); !more {
				return nil
			}
			return tx.Catalog.Store(n)
		})
	}
}

// TidyCatalog takes a checkpoint if the superblock has many volumes, as it does after an upgrade.
func (l *Ledger) TidyCatalog() error {
	return l.CheckpointIf(func(tx *Tx) bool { return tx.Catalog.RecentBytes() > catalogWork })
}

// RepairPage is pager.Pager.Repair. The catalog has all its pages' content in memory.
func (tx *Tx) RepairPage(bad pager.BadPage) (mended bool, err error) {
	if mended, err = tx.Pager.Repair(bad); mended || err != nil || bad.Table != pager.Catalog {
		return mended, err
	}
	return true, tx.Catalog.Store(pager.RecordsIn(bad.Number))
}
