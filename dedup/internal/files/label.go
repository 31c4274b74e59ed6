package files

import (
	"bytes"
	"errors"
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
//	64  scrap mark 80  its capacity     88  checksum of all before
//	512 checksum   516 length of path   520 device     528 inode                536 the owner's path
//
// Format 1 had the pool's ID in place of the marker, and nothing more. So the
// program of that format takes this data for another pool's, and leaves it alone.
//
// The scrap mark is on a copy that a move has not finished, or has left behind.
// The pool that it names may overwrite that unasked.
//
// A whole label has a copy in the middle of the reserved extent.
const (
	copyOffset  = space.ExtentBytes / 2
	sumOffset   = 88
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

	// These say that something else has written to its first sector.
	overwritten, partitioned bool

	fault error // why it may not be as it was written
}

// Answers fails if not even the start of the device can be read. Then the fault
// is the device's, and not that of any block. It is safe for concurrent use.
func (f *Files) Answers() error {
	b, err := offheap.Make[byte](core.BlockSize)
	if err != nil {
		return err
	}
	defer offheap.Free(b)
	if ReadOrZero(f.Device, b, 0) == nil {
		return nil
	}
	return ReadOrZero(f.Device, b, copyOffset)
}

var errLabelSum = fmt.Errorf("is %w", core.ErrDamaged)

// labelAt takes what cannot be read for no label, with a fault.
func (f *Files) labelAt(offset int64) (l label) {
	b, err := offheap.Make[byte](core.BlockSize)
	defer offheap.Free(b)
	if err == nil {
		err = ReadOrZero(f.Device, b, offset)
	}
	if err != nil {
		return label{fault: fmt.Errorf("%w: %w", core.ErrUnreadable, err)}
	}
	le := core.LE
	l.overwritten, l.partitioned = !core.IsZero(b[sumOffset+4:ownerOffset]), string(b[510:512]) == "\x55\xaa"
	if bytes.HasPrefix(b[scrapOffset:], []byte(scrapMark)) {
		l.scrapOf, l.scrapCapacity = bytes.Clone(b[32:48]), int64(le.Uint64(b[scrapOffset+len(scrapMark):]))
	}
	// Earlier formats had no checksum.
	sum, magic := le.Uint32(b[sumOffset:]), string(b[:16]) == labelMagic
	if sum != core.Checksum(0, b[:sumOffset]) && (sum != 0 || !magic) {
		l.fault = errLabelSum
	}
	if !magic {
		return l
	}
	if string(b[16:32]) != labelMarker {
		l.pool = bytes.Clone(b[16:32])
		return l
	}
	l.pool, l.stamp = bytes.Clone(b[32:48]), superblock.Stamp{Generation: le.Uint64(b[48:]), Random: le.Uint64(b[56:])}
	if o := b[ownerOffset:]; le.Uint32(o) == core.Checksum(0, o[4:]) && int(le.Uint32(o[4:])) <= len(o)-ownerHeader {
		l.owner = owner{string(o[ownerHeader:][:le.Uint32(o[4:])]), fileID{le.Uint64(o[8:]), le.Uint64(o[16:])}}
	} else if !core.IsZero(o) {
		l.fault = errLabelSum
	}
	return l
}

// readLabel takes the copy in place of a damaged label, unless the device has been put to another use.
func (f *Files) readLabel() error {
	if f.label = f.labelAt(0); f.label.fault == nil {
		return nil
	}
	if spare := f.labelAt(copyOffset); spare.fault == nil && spare.pool != nil && !f.reused() {
		spare.fault = f.label.fault
		f.label = spare
	} else if errors.Is(f.label.fault, core.ErrUnreadable) {
		return fmt.Errorf("its label %w", f.label.fault)
	}
	return nil
}

// reused reports whether the reserved extent has a partition table, or anything beside the labels.
func (f *Files) reused() bool {
	blank, _ := f.blankBesideLabels()
	return !blank || f.labelAt(0).partitioned
}

// blankBesideLabels reports whether the rest of the reserved extent is zeros. Either label may be unreadable.
func (f *Files) blankBesideLabels() (bool, error) {
	b, err := offheap.Make[byte](space.ExtentBytes)
	defer offheap.Free(b)
	for _, r := range [...][2]int64{{core.BlockSize, copyOffset}, {copyOffset + core.BlockSize, space.ExtentBytes}} {
		if err == nil {
			err = ReadOrZero(f.Device, b[r[0]:r[1]], r[0])
		}
	}
	return err == nil && bytes.Count(b, []byte{0}) == len(b), err
}

// labelFaults returns those of the label and of its copy.
func (f *Files) labelFaults() (faults []error, agree bool) {
	first, spare := f.labelAt(0), f.labelAt(copyOffset)
	if first.fault != nil {
		faults = append(faults, fmt.Errorf("the data's label %w", first.fault))
	}
	if spare.fault != nil && !f.uncopied {
		faults = append(faults, fmt.Errorf("the copy of the data's label %w", spare.fault))
	}
	return faults, first.fault == nil && spare.fault == nil && first.stamp == spare.stamp
}

// mendLabel comes before a superblock that drops a stamp, which a power cut may have left in one of the two.
func (f *Files) mendLabel() error {
	if f.Super.Unlabelled || f.Upgraded {
		return nil
	}
	faults, agree := f.labelFaults()
	if f.Faults = append(f.Faults, faults...); agree {
		return nil
	}
	return f.writeLabel(f.label.stamp)
}

// isScrap follows readLabel. Partitioning and RAID leave a disk's first bytes alone,
// so the mark counts only while the reserved space around the label is blank.
func (f *Files) isScrap() (bool, error) {
	if !bytes.Equal(f.label.scrapOf, f.Super.ID) || f.labelAt(0).overwritten {
		return false, nil
	}
	return f.blankBesideLabels()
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
	le.PutUint32(b[sumOffset:], core.Checksum(0, b[:sumOffset]))
	if us, o := ownerAt(f.dir.Path()), b[ownerOffset:core.BlockSize]; len(us.path) <= len(o)-ownerHeader && head == labelMagic+labelMarker {
		le.AppendUint64(le.AppendUint64(le.AppendUint32(o[:4], uint32(len(us.path))), us.id.device), us.id.inode)
		copy(o[ownerHeader:], us.path)
		le.PutUint32(o, core.Checksum(0, o[4:]))
	}
	device := ballasted{f.Device, &f.Ballast, ballastParts}
	if _, err := device.WriteAt(b, 0); err != nil {
		return core.AsNoSpace(err)
	}
	if head != labelMagic { // the data of a pool that is upgraded may have no room for it
		_, err := device.WriteAt(b[:core.BlockSize], copyOffset)
		if f.uncopied = errors.Is(core.AsNoSpace(err), core.ErrNoSpace); err != nil && !f.uncopied {
			return err
		}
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
	s, err := f.Super, f.readLabel()
	// With both labels damaged, only the blocks can tell whose data this is.
	if o.Adopt && path == s.DataPath && !s.Unlabelled && f.label.pool == nil && f.label.fault != nil && !f.reused() {
		f.label, err = label{pool: s.ID}, nil
		s.Unverified, f.Unclaimed = true, true
	}
	if err != nil {
		return err
	}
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
