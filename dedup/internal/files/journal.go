package files

import (
	"errors"
	"io/fs"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/diskio"
	"vhost-dedup/dedup/internal/intentlog"
	"vhost-dedup/dedup/internal/journal"
	"vhost-dedup/dedup/internal/space"
)

var journalNames = []string{JournalName, SpareName, IntentName}

// openJournalCopies opens or makes the journal's spare and the intent log.
func (f *Files) openJournalCopies() (err error) {
	// An earlier format has neither. These were left by an upgrade that a restore has undone.
	format := journal.Format
	if f.Upgraded {
		format = allocate // guests are waiting
		for _, name := range []string{SpareName, IntentName} {
			if err := f.dir.Remove(name); err != nil && !errors.Is(err, fs.ErrNotExist) {
				return err
			}
		}
	}
	if f.Spare, err = f.openRing(SpareName, journal.SpareSize(f.Super.JournalSize), format); err == nil {
		f.Intents, err = f.openRing(IntentName, intentlog.SizeFor(f.Super.JournalSize), format)
	}
	return err
}

// openRing returns nil if the file is not whole, and the filesystem cannot spare the room.
func (f *Files) openRing(name string, size int64, extend func(file diskio.File, from, size int64) error) (diskio.File, error) {
	room, err := f.dir.Room()
	affordable := err != nil || room-size >= LeftFree
	file, err := f.dir.Open(name, affordable)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(core.AsNoSpace(err), core.ErrNoSpace) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	has, err := file.Size()
	switch {
	case err != nil:
	case has >= size:
		// As for the journal, in case this is a sparse copy or a reflink.
		if affordable {
			_ = ballasted{File: file}.Allocate(0, size)
		}
	case affordable:
		err = extend(file, has&^(core.BlockSize-1), size)
	default:
		err = core.ErrNoSpace
	}
	if errors.Is(err, core.ErrNoSpace) {
		return nil, file.Close()
	}
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return yielding{file, &f.Ballast}, nil
}

// allocate is quicker than journal.Format, but in the ring's first lap each sync then commits the filesystem's journal too.
func allocate(file diskio.File, from, size int64) error {
	if err := file.Allocate(from, size-from); err != nil {
		return core.AsNoSpace(err)
	}
	return file.Sync()
}

// A yielding file refuses writes while ballast is spent, since they would take that space.
type yielding struct {
	diskio.File
	ballast *Ballast
}

func (f yielding) WriteAt(p []byte, off int64) (int, error) {
	if !f.ballast.Whole() {
		return 0, core.ErrNoSpace
	}
	return f.File.WriteAt(p, off)
}

// Reach extends the data to the end of a block's extent. A commit does not sync the data, so
// a power cut can undo its growth.
func (f *Files) Reach(b core.PBN) error {
	end := (b.Offset()/space.ExtentBytes + 1) * space.ExtentBytes
	size, err := f.Device.Size()
	if err != nil || size >= end || !f.grows() {
		return err
	}
	return core.AsNoSpace(f.Device.Allocate(end-core.BlockSize, core.BlockSize))
}

// WriteBackLimit is the most bytes that may wait for write-back. Where an overwrite can need
// space, the ballast must suffice for them.
func (f *Files) WriteBackLimit() int64 {
	f.Ballast.mu.Lock()
	defer f.Ballast.mu.Unlock()
	if f.Ballast.journal == nil {
		return diskio.Unlimited
	}
	return partsForGuests * f.Ballast.part
}

// WriteBack is RewriteData for blocks whose writes have completed. No checkpoint
// can do without them, so they may take as much ballast as one.
func (f *Files) WriteBack(ops []diskio.Op) error {
	err := diskio.RunAll(f.Device, ops)
	for i := 0; i < len(ops) && err == nil; i++ {
		if err = ops[i].Err; errors.Is(core.AsNoSpace(err), core.ErrNoSpace) {
			err = diskio.Transfer(ballasted{f.Device, &f.Ballast, partsForTables}, &ops[i], 0)
		}
	}
	return core.AsNoSpace(err)
}
