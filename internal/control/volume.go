package control

import (
	"time"

	"vhost-dedup/internal/extent"
)

// BlockSize is the unit of every count of blocks.
const BlockSize = extent.BlockSize

// DefaultSectorSize is a volume's unless its Spec says otherwise.
const DefaultSectorSize = 512

// Spec describes a new volume: an empty one of Size bytes, or a copy of Source.
type Spec struct {
	Name     string `json:"name"`
	Size     int64  `json:"size,omitempty"`
	Source   string `json:"source,omitempty"`
	Snapshot bool   `json:"snapshot,omitempty"` // the copy is read-only
	Private  bool   `json:"private,omitempty"`

	// SectorSize is 512 or 4096, or 0 for 512. A copy has its source's.
	SectorSize int64 `json:"sector_size,omitempty"`
	// Image is the name of the file that an import reads, to be remembered.
	Image string `json:"-"`
}

// Change lists the settings to change; nil leaves one alone.
type Change struct {
	Size    *int64 `json:"size,omitempty"`
	Force   bool   `json:"force,omitempty"` // allow Size to shrink the volume
	Private *bool  `json:"private,omitempty"`

	DiscardGranularity *int64 `json:"discard_granularity,omitempty"` // bytes
	DropBase           bool   `json:"drop_base,omitempty"`           // the next push reads all of it

	// 0 lifts a limit.
	IOPS      *int64 `json:"iops,omitempty"`
	Bandwidth *int64 `json:"bandwidth,omitempty"` // bytes a second
}

// Rename is the request of RenameVolume.
type Rename struct {
	To string `json:"name"`
}

// Rollback names the snapshot to go back to.
type Rollback struct {
	Snapshot string `json:"snapshot"`
	Force    bool   `json:"force,omitempty"` // it need not be a snapshot of the volume
}

// Volume describes a volume.
type Volume struct {
	Name         string `json:"name"`
	Size         int64  `json:"size"` // bytes
	MappedBlocks int64  `json:"mapped_blocks"`
	Serial       string `json:"serial"`
	Socket       string `json:"socket"`
	ReadOnly     bool   `json:"read_only"`
	Private      bool   `json:"private"`
	WriteThrough bool   `json:"write_through"`
	Attached     bool   `json:"attached"`    // a VM is connected
	Agent        bool   `json:"agent"`       // and its agent is too
	Waiting      bool   `json:"waiting"`     // a VM has lost its connection, and will be back
	NeedsStore   bool   `json:"needs_store"` // it is lazy, and not yet filled in

	MigrationState

	// BarsVM says that a VM still holds an earlier volume of this name, and is
	// kept off this one.
	BarsVM bool `json:"bars_vm,omitempty"`
	// Unserved says why the running daemon has no socket for it, if it has none.
	Unserved string `json:"unserved,omitempty"`
	// SizePending, in the answer to a resize, says that the VM has yet to hear of it.
	SizePending bool `json:"size_pending,omitempty"`

	SectorSize         int64 `json:"sector_size"`
	DiscardGranularity int64 `json:"discard_granularity"`

	// Its limits, or 0 for none.
	IOPS      int64 `json:"iops"`
	Bandwidth int64 `json:"bandwidth"` // bytes a second
}

// Details are all that is known of a volume.
type Details struct {
	Volume
	Stored
	// ExclusiveBytes are the distinct blocks, at BlockSize each, that deleting it would free.
	ExclusiveBytes int64 `json:"exclusive_bytes"`

	// These are absent if an earlier release made it.
	Created time.Time `json:"created,omitzero"`
	Origin  Origin    `json:"origin,omitempty"`
	Source  string    `json:"source,omitempty"` // the image, or the volume by the name that it had

	// The process of the VM that is attached or waiting, if it can be seen.
	HolderPID  int    `json:"holder_pid,omitempty"`
	HolderName string `json:"holder_name,omitempty"` // its own words: quote them before showing them
}

// Origin says how a volume was made.
type Origin string

// The origins.
const (
	OriginEmpty    Origin = "empty"
	OriginImport   Origin = "import"
	OriginClone    Origin = "clone"
	OriginSnapshot Origin = "snapshot"
)
