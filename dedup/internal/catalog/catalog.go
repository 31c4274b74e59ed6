// Package catalog lists a pool's volumes. It requires the ledger's lock.
package catalog

import (
	"fmt"
	"iter"
	"slices"
	"strings"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/maps"
)

// Limits.
const (
	MaxVolumes    = 65536
	MaxSize       = 64 << 40
	SectorSize    = 512
	MaxNameLength = 64
	MaxRefLength  = 2048

	// maxEntries includes the kept volumes: a base, a backing, and one that waits for its pin to go.
	maxEntries = 4 * MaxVolumes
)

// Flags are a volume's. The numbers are part of the format.
type Flags uint16

// The flags.
const (
	ReadOnly Flags = 1 << iota
	Private
	WriteThrough
	Staged       // not published yet
	Dying        // deleted; its map is being emptied
	LargeSectors // of 4,096 bytes
	Imported     // Source names an image
	Kept         // a version of a remote, which lasts while others refer to it

	// Granularity is four bits: discards are of BlockSize, shifted left by them.
	Granularity      Flags = 0xf << GranularityShift
	GranularityShift       = 8

	Stale Flags = 1 << 12 // a snapshot of an outdated copy

	// Inherited are those that a copy keeps.
	Inherited = Private | LargeSectors | Granularity
)

// Volume is what the pool keeps of a volume.
type Volume struct {
	ID     core.VolumeID `json:"id"`
	Name   string        `json:"name"`
	Serial uint64        `json:"serial"`
	Size   int64         `json:"size"`
	Flags  Flags         `json:"flags"`
	Root   maps.Subtree  `json:"root"`

	Created int64 `json:"created,omitempty"` // Unix time; format 1 had none
	// Source is the name that the volume had of which this is a copy, or an image's.
	Source       string `json:"source,omitempty"`
	SourceSerial uint64 `json:"source_serial,omitempty"`

	IOPS      int64 `json:"iops,omitempty"`
	Bandwidth int64 `json:"bandwidth,omitempty"` // bytes a second

	// Base is the kept volume from which a push finds the changes.
	Base core.VolumeID `json:"base,omitempty"`
	// Backing is the kept volume that the map's absent parts stand for. One that is
	// still being filled is its own.
	Backing core.VolumeID `json:"backing,omitempty"`

	// Shrunk says that the map may have blocks beyond the volume's end. Copies inherit it.
	Shrunk bool `json:"shrunk,omitempty"`

	// These are a kept volume's.
	Ref     string `json:"ref,omitempty"`     // the user's name for the version
	Pinned  bool   `json:"pinned,omitempty"`  // the remote has yet to hear that it is not needed
	Suspect bool   `json:"suspect,omitempty"` // a repair may have given up parts of it

	stored
}

// isName is strict, since names become file names and command arguments.
func isName(name string) bool {
	for i, c := range []byte(name) {
		alphanumeric := 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || '0' <= c && c <= '9'
		if !alphanumeric && (i == 0 || strings.IndexByte("._-", c) < 0) {
			return false
		}
	}
	return name != "" && len(name) <= MaxNameLength
}

// CheckName reports why a volume cannot have this name, or nil.
func CheckName(name string) error {
	if !isName(name) {
		return fmt.Errorf("%w volume name %.80q: use up to %d letters, digits, dots, dashes and underscores, starting with a letter or digit",
			core.ErrInvalid, name, MaxNameLength)
	}
	return nil
}

// CheckSize reports why no volume can have this size, or nil.
func CheckSize(size int64) error {
	if size <= 0 || size > MaxSize || size%SectorSize != 0 {
		return fmt.Errorf("%w volume size of %d bytes: give a positive multiple of %d, up to 64T", core.ErrInvalid, size, SectorSize)
	}
	return nil
}

// Valid checks what the pool takes for granted.
func (v *Volume) Valid() bool {
	return v.ID != 0 && CheckName(v.Name) == nil && CheckSize(v.Size) == nil && v.IOPS >= 0 && v.Bandwidth >= 0 &&
		len(v.Source) <= maxSourceLength && (v.Flags&Kept == 0 && v.Ref == "" || v.Flags&Kept != 0 && CheckRef(v.Ref) == nil)
}

// Hidden reports whether users cannot see the volume.
func (v *Volume) Hidden() bool { return v.Flags.Hidden() }

// Hidden reports whether users cannot see a volume that has these.
func (f Flags) Hidden() bool { return f&(Staged|Dying|Kept) != 0 }

// Blocks is the volume's size, rounded up.
func (v *Volume) Blocks() core.LBN { return core.LBN(core.CeilDiv(v.Size, core.BlockSize)) }

// Permit reports why the volume cannot be read, or written, up to byte end.
func (v *Volume) Permit(write bool, end int64) error {
	switch {
	case v.Flags&Dying != 0:
		return fmt.Errorf("%w %q: it was deleted", core.ErrNotFound, v.Name)
	case write && v.Flags&ReadOnly != 0:
		return fmt.Errorf("volume %q is a %w snapshot; clone it to get a writable copy", v.Name, core.ErrReadOnly)
	case end > v.Size:
		return fmt.Errorf("%w request: it ends at byte %d, and volume %q has %d", core.ErrInvalid, end, v.Name, v.Size)
	}
	return nil
}

// Catalog is the volumes. Each stays at its address for good, and changes only
// through Change and SetRoot. Its methods that change nothing allow a shared lock.
type Catalog struct {
	// Incomplete is set from the loss of a page until a repair has given the maps of its volumes to others.
	Incomplete bool
	// LostPages are those that Load has taken for empty.
	LostPages []uint64
	// SoleLosses are the offsets at which the markers of lost blocks, in whatever volume, all stem from one lost node.
	SoleLosses Spans

	volumes map[core.VolumeID]*Volume
	order   idSet
	next    core.VolumeID
	indexes
	placement
}

// All returns the volumes, hidden ones too, oldest first. It is for a user who is alone.
func (c *Catalog) All() []*Volume { return slices.Collect(c.After(0)) }

// After yields the volumes that are younger than one, which need not exist, oldest first.
func (c *Catalog) After(id core.VolumeID) iter.Seq[*Volume] {
	return func(yield func(*Volume) bool) {
		i, found := slices.BinarySearch(c.order, id)
		if found {
			i++
		}
		for i < len(c.order) && yield(c.volumes[c.order[i]]) {
			i++
		}
	}
}

// Get returns a volume, or nil.
func (c *Catalog) Get(id core.VolumeID) *Volume { return c.volumes[id] }

// volumeBytes is the memory that a pool takes for a volume, apart from its reference.
const volumeBytes = 1 << 10

// Memory is the bytes that the volumes take, in whole MiB.
func (c *Catalog) Memory() int64 {
	return (int64(len(c.volumes))*volumeBytes + c.refBytes) &^ (1<<20 - 1)
}

// NextID returns the ID of the next volume, if there is room for n. Kept volumes
// do not count against MaxVolumes.
func (c *Catalog) NextID(n int) (core.VolumeID, error) {
	if c.ordinary+n > MaxVolumes || len(c.volumes)+n > maxEntries || c.next+core.VolumeID(n) < c.next {
		return 0, fmt.Errorf("%w: it holds its limit of %d volumes; delete some", core.ErrNoSpace, MaxVolumes)
	}
	return c.next, nil
}

// Add takes a volume that has NextID.
func (c *Catalog) Add(v Volume) {
	c.volumes[v.ID], c.order = &v, append(c.order, v.ID)
	v.stored = stored{}
	c.index(&v)
	c.Work += c.noteRecent(&v)
	c.next++
}

// Change lets change alter anything of a volume but its ID.
func (c *Catalog) Change(v *Volume, change func()) {
	c.unindex(v)
	where := v.stored
	change()
	v.stored = where
	c.index(v)
	c.Work += c.noteRecent(v)
}

// SetRoot is Change for the volume's map, on the path of a write.
func (c *Catalog) SetRoot(v *Volume, root maps.Subtree) {
	if root == v.Root {
		return
	}
	if v.Flags&Kept == 0 {
		c.mapped += root.Mapped - v.Root.Mapped
	}
	if v.Root = root; v.weight == 0 {
		c.noteRecent(v)
	}
}

// Remove forgets a volume.
func (c *Catalog) Remove(id core.VolumeID) {
	c.unindex(c.volumes[id])
	c.noteDropped(c.volumes[id])
	c.Work += droppedWeight
	delete(c.volumes, id)
	c.order = c.order.with(id, false)
}
