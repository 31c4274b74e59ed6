// Package control is the daemon's management interface: its types, and both
// ends of the HTTP/JSON protocol that carries it over the control socket.
package control

import (
	"context"
	"time"

	"vhost-dedup/internal/extent"
)

// BlockSize is the unit of every count of blocks.
const BlockSize = extent.BlockSize

// DefaultSectorSize is a volume's unless its Spec says otherwise.
const DefaultSectorSize = 512

// Service manages one pool. Client is a running daemon's; a command that finds
// none opens the pool and gets the daemon's own implementation.
type Service interface {
	// Volumes lists the volumes by name.
	Volumes(ctx context.Context) ([]Volume, error)
	// Volume describes one volume.
	Volume(ctx context.Context, name string) (Volume, error)
	// Create makes an empty volume, a clone or a snapshot.
	Create(ctx context.Context, spec Spec) (Volume, error)
	// Copy makes clones or snapshots of one instant, all of them or none.
	Copy(ctx context.Context, specs []Spec) ([]Volume, error)
	// Details describes a volume in full, or with no name all of them. It reads their maps.
	Details(ctx context.Context, name string, progress Progress) ([]Details, error)
	// Import makes a volume of spec.Size bytes that holds content. The volume
	// appears only once all of it is durable.
	Import(ctx context.Context, spec Spec, content extent.Source) (Volume, error)
	// Export gives sink the volume's content as of one moment, and last an empty
	// extent at its end.
	Export(ctx context.Context, name string, sink extent.Sink) error
	// Salvage is Export, but leaves out what damage keeps it from reading.
	Salvage(ctx context.Context, name string, sink extent.Sink) (Loss, error)
	// Push adds the volume, as of one moment, to a store.
	Push(ctx context.Context, name string, to Push, progress Progress) (Pushed, error)
	// Pull makes a volume from a version in a store. Unless it is lazy, it appears
	// only once all of it is durable.
	Pull(ctx context.Context, name string, from Pull, progress Progress) (Pulled, error)
	// RefreshStore replaces the access that the pool keeps for a store.
	RefreshStore(ctx context.Context, access Access) error
	Traveller
	// Update changes a volume, also under a running guest.
	Update(ctx context.Context, name string, change Change) (Volume, error)
	// Rename gives a volume that no VM has another name, and so another socket.
	Rename(ctx context.Context, name, to string) (Volume, error)
	// Rollback gives a volume that no VM has the content and size of a snapshot.
	Rollback(ctx context.Context, name string, to Rollback) (Volume, error)
	// Delete removes a volume; one that is in use, only with force.
	Delete(ctx context.Context, name string, force bool) error
	// Compact defragments and compresses a volume, or with no name the whole
	// pool, and tells progress how far it is. What it did stays if ctx ends.
	Compact(ctx context.Context, name string, progress Progress) (Compaction, error)
	// Scrub verifies all data and metadata, and repairs what memory or a store still holds.
	Scrub(ctx context.Context, progress Progress) (Findings, error)
	// MoveData moves the data to another file or device. If ctx ends first, it stays.
	MoveData(ctx context.Context, move Move, progress Progress) (Moved, error)
	// Stats reports the pool's state and counters.
	Stats(ctx context.Context) (Stats, error)
	// Files lists up to limit guest files, by the reads that they saved.
	Files(ctx context.Context, limit int) ([]File, error)
}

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

// File is a guest's file whose cached pages answered reads.
type File struct {
	Volumes    []string `json:"volumes"` // of the guest that holds it
	Device     uint32   `json:"device"`
	Inode      uint64   `json:"inode"`
	Path       string   `json:"path"` // the guest's own words, or empty: quote it before showing it
	ReadsSaved int64    `json:"reads_saved"`
}
