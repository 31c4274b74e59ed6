package ledger

import (
	"vhost-dedup/dedup/internal/background"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/files"
	"vhost-dedup/dedup/internal/pager"
)

const (
	// upgradeSteps make one run of the task.
	upgradeSteps = 16
	// upgradeRoom is left to guests on a filesystem that is nearly full.
	upgradeRoom = 16 << 20
)

// An upgrade does in the background what format 3 adds to an older pool. It notes the runs of
// the maps, and then moves the entries of the blocks. Checkpoints keep its progress.
type upgrade struct {
	ledger *Ledger
	pace   *background.Pacer
	node   uint64 // the next one whose runs it notes
	stall  stall
}

func (l *Ledger) beginUpgrade() {
	if Get(l, func(tx *Tx) bool { return tx.Blocks.Former().Empty() }) {
		return
	}
	u := &upgrade{ledger: l, pace: l.scheduler.NewPacer(background.Deferrable)}
	l.scheduler.Add("upgrade", 0, u.run).Wake()
}

func (u *upgrade) run() background.Next {
	l := u.ledger
	u.pace.Resume()
	done, err := false, checkUpgradeRoom(l.files)
	for i := 0; i < upgradeSteps && !done && err == nil; i++ {
		err = l.Do(func(tx *Tx) error {
			err := u.step(tx)
			done = tx.Blocks.Former().Empty()
			l.upkeep.Grown(tx)
			return err
		})
		if err == nil {
			// Nothing else would take one before guests have to wait for it.
			err = l.CheckpointIf(func(tx *Tx) bool { return done || tx.checkpointDue() })
		}
		if !u.pace.Step() {
			return background.Never
		}
	}
	switch {
	case err == nil && done:
		l.log.Info("finished the upgrade of the pool's tables")
		return background.Never
	case err == nil:
		return 0
	}
	return u.stall.retry(l.log, "the upgrade of the pool's tables waits; the pool works meanwhile, but a large one is slower", err)
}

func checkUpgradeRoom(f *files.Files) error {
	if room, err := f.Room(); err == nil && room < upgradeRoom {
		return core.ErrNoSpace
	}
	return nil
}

func (u *upgrade) step(tx *Tx) error {
	if err := tx.Admit(); err != nil || tx.Blocks.Former().Empty() {
		return err
	}
	if tx.Blocks.Former().From > 0 || u.node >= tx.Pager.End(pager.Maps) {
		tx.Pager.Copies.Unneeded = true
		defer func() { tx.Pager.Copies.Unneeded = false }()
		return tx.Blocks.Upgrade()
	}
	for end := (u.node/pager.GroupPages + 1) * pager.GroupPages; u.node < end; u.node++ {
		if err := tx.Pager.NoteRuns(u.node); err != nil {
			return err
		}
	}
	return nil
}
