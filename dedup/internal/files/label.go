package files

import (
	"bytes"
	"fmt"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/space"
	"vhost-dedup/dedup/internal/superblock"
	"vhost-dedup/internal/base/offheap"
)

// The data begins with a label. What must agree with the superblock is in its
// first sector, which cannot tear:
//
//	0   magic      16  marker           32  pool ID    48  stamp's generation   56 its random part
//	64  scrap mark 80  its capacity
//	512 checksum   516 length of path   520 device     528 inode                536 the owner's path
//
// Format 1 had the pool's ID in place of the marker, and nothing more. So the
// program of that format takes this data for another pool's, and leaves it alone.
//
// The scrap mark is on a copy that a move has not finished, or has left behind.
// The pool that it names may overwrite that unasked.
const (
	scrapMark   = "scrap of a move\n"
	scrapOffset = 64
	labelMagic  = "vhost-dedup data"
	labelMarker = "label, format 2\n"
	ownerOffset = 512
	ownerHeader = 24
)

type label struct {
	pool  []byte // nil if the data has no label
	stamp superblock.Stamp
	owner owner // zero if unknown

	scrapOf       []byte // a pool's ID, or nil
	scrapCapacity int64
}

// Answers fails if not even the start of the device can be read. Then the fault
// is the device's, and not that of any block. It is safe for concurrent use.
func (f *Files) Answers() error {
	b, err := offheap.Make[byte](core.BlockSize)
	if err != nil {
		return err
	}
	defer offheap.Free(b)
	return ReadOrZero(f.Device, b, 0)
}

func (f *Files) readLabel() error {
	b, err := offheap.Make[byte](core.BlockSize)
	if err != nil {
		return err
	}
	defer offheap.Free(b)
	if err := ReadOrZero(f.Device, b, 0); err != nil {
		return err
	}
	le := core.LE
	if f.label = (label{}); bytes.HasPrefix(b[scrapOffset:], []byte(scrapMark)) {
		f.label.scrapOf, f.label.scrapCapacity = bytes.Clone(b[32:48]), int64(le.Uint64(b[scrapOffset+len(scrapMark):]))
	}
	if string(b[:16]) != labelMagic {
		return nil
	}
	if string(b[16:32]) != labelMarker {
		f.label.pool = bytes.Clone(b[16:32])
		return nil
	}
	f.label.pool, f.label.stamp = bytes.Clone(b[32:48]), superblock.Stamp{Generation: le.Uint64(b[48:]), Random: le.Uint64(b[56:])}
	if o := b[ownerOffset:]; le.Uint32(o) == core.Checksum(0, o[4:]) && int(le.Uint32(o[4:])) <= len(o)-ownerHeader {
		f.label.owner = owner{string(o[ownerHeader:][:le.Uint32(o[4:])]), fileID{le.Uint64(o[8:]), le.Uint64(o[16:])}}
	}
	return nil
}

// isScrap follows readLabel. Partitioning and RAID leave a disk's first bytes alone,
// so the mark counts only while the reserved space around the label is blank.
func (f *Files) isScrap() (bool, error) {
	if !bytes.Equal(f.label.scrapOf, f.Super.ID) {
		return false, nil
	}
	b, err := offheap.Make[byte](space.ExtentBytes)
	if err != nil {
		return false, err
	}
	defer offheap.Free(b)
	err = ReadOrZero(f.Device, b, 0)
	clear(b[:scrapOffset+len(scrapMark)+8])
	clear(b[ownerOffset:core.BlockSize])
	return bytes.Count(b, []byte{0}) == len(b), err
}

func (f *Files) writeLabel(stamp superblock.Stamp) error {
	return f.writeLabelAs(labelMagic+labelMarker, stamp)
}

// writeLabelAs begins the label with head, and zeros for what that lacks. One that
// is not whole names no owner, and so lies in one sector.
func (f *Files) writeLabelAs(head string, stamp superblock.Stamp) error {
	size := core.BlockSize
	if f.Super.Unlabelled && f.Super.Capacity > 0 {
		size = space.ExtentBytes // wipes the marks of what the device held before
	}
	b, err := offheap.Make[byte](size)
	if err != nil {
		return err
	}
	defer offheap.Free(b)
	le := core.LE
	copy(b, head)
	le.AppendUint64(le.AppendUint64(append(b[:32], f.Super.ID...), stamp.Generation), stamp.Random)
	if f.scrap {
		le.AppendUint64(append(b[:scrapOffset], scrapMark...), uint64(f.Super.Capacity))
	}
	if us, o := ownerAt(f.dir.Path()), b[ownerOffset:core.BlockSize]; len(us.path) <= len(o)-ownerHeader && head == labelMagic+labelMarker {
		le.AppendUint64(le.AppendUint64(le.AppendUint32(o[:4], uint32(len(us.path))), us.id.device), us.id.inode)
		copy(o[ownerHeader:], us.path)
		le.PutUint32(o, core.Checksum(0, o[4:]))
	}
	if _, err := (ballasted{f.Device, &f.Ballast, ballastParts}).WriteAt(b, 0); err != nil {
		return core.AsNoSpace(err)
	}
	if err := f.Device.Sync(); err != nil {
		return err
	}
	f.label.stamp, f.Super.Unlabelled = stamp, false
	return nil
}

// checkData makes sure that the device holds this pool's data, as it was last
// left, and notes its size.
func (f *Files) checkData(path string, o Options) error {
	if err := f.readLabel(); err != nil {
		return err
	}
	s := f.Super
	switch ours := bytes.Equal(f.label.pool, s.ID); {
	case !ours && s.Unlabelled && path == s.DataPath:
		f.label.stamp = superblock.Stamp{}
		if err := f.checkUnowned(path); err != nil {
			return err
		}
		return f.checkSize()
	case f.label.pool == nil:
		return fmt.Errorf("%w: it has no label, and the pool last had %s", ErrWrongData, s.DataPath)
	case !ours:
		return fmt.Errorf("%w, but another pool's", ErrWrongData)
	}
	if err := f.checkOwner(path, o.Data != ""); err != nil {
		return err
	}
	var doubt error
	if stamp := f.label.stamp; stamp != s.Stamps[0] && stamp != s.Stamps[1] {
		age := "older"
		if stamp.Generation > s.Stamps[1].Generation {
			age = "newer"
		}
		doubt = fmt.Errorf("it is %s, of generation %d against %d", age, stamp.Generation, s.Stamps[1].Generation)
	}
	if doubt != nil && !o.Adopt {
		return fmt.Errorf("%w: %w", ErrDataMismatch, doubt)
	}
	s.Unverified = s.Unverified || doubt != nil
	if err := f.checkReach(space.End(s.Regions), o.Adopt); err != nil {
		return err
	}
	return f.checkSize()
}

// checkSize follows a device that has grown, or that a file was moved to.
func (f *Files) checkSize() error {
	s := f.Super
	if f.grows() {
		return nil
	}
	size, err := f.Device.Size()
	if err != nil {
		return err
	}
	if need := max(s.Capacity, space.End(s.Regions).Offset(), MinCapacity); size < need {
		return fmt.Errorf("it has %d bytes, and the pool needs %d; restore its size", size, need)
	}
	s.Capacity = size
	return nil
}

// checkNewData makes sure that a new pool may have the device.
func (f *Files) checkNewData(force bool) (err error) {
	if err := f.readLabel(); err != nil {
		return err
	}
	if err := f.checkUnowned(f.Super.DataPath); err != nil {
		return err
	}
	if blank, err := f.Device.Blank(); err != nil {
		return err
	} else if !blank && !force {
		return ErrDataNotBlank
	}
	if f.Super.Capacity, err = f.Device.Size(); err != nil {
		return err
	}
	if size := f.Super.Capacity; size < MinCapacity && (size > 0 || f.Device.Mode().Block) {
		return fmt.Errorf("its %d bytes are too few; give at least %d, or an empty file that can grow", size, MinCapacity)
	}
	f.label = label{}
	return nil
}
