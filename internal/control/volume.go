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

// Change lists the properties to change; nil leaves one alone.
//
// A field with the tag help is a flag of "volume set", named as in JSON but with
// dashes. It is a bool, a *bool, or an *int64 that is a count unless it has the tag
// unit:"bytes".
type Change struct {
	Size  *int64 `json:"size,omitempty"`
	Force bool   `json:"force,omitempty"` // allow Size to shrink the volume

	Private            *bool  `json:"private,omitempty" help:"neither lend this volume's pages to other VMs nor borrow theirs"`
	IOPS               *int64 `json:"iops,omitempty" help:"let its guest make at most N requests a second; 0 lifts the limit"`
	Bandwidth          *int64 `json:"bandwidth,omitempty" unit:"bytes" help:"let its guest read and write at most this much a second; 0 lifts the limit"`
	DiscardGranularity *int64 `json:"discard_granularity,omitempty" unit:"bytes" help:"the unit in which the guest should trim, from 4K to 1M; Windows wants 32K"`
	DropBase           bool   `json:"drop_base,omitempty" help:"free what the pool keeps of its last push or pull; the next push reads all of it"`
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

// Volume describes a volume. For the tags, see Metric.
type Volume struct {
	Name         string `json:"name"`
	Size         int64  `json:"size" metric:"volume_size_bytes" help:"Size of the disk that the guest sees."`
	MappedBlocks int64  `json:"mapped_blocks" metric:"volume_mapped_bytes,blocks" help:"Part of the disk that holds data."`
	Serial       string `json:"serial"`
	Socket       string `json:"socket"`
	NBD          string `json:"nbd_uri"`
	ReadOnly     bool   `json:"read_only"`
	Private      bool   `json:"private"`
	WriteThrough bool   `json:"write_through"`
	Attached     bool   `json:"attached" metric:"volume_attached" help:"1 if a VM is connected."`
	Agent        bool   `json:"agent" metric:"volume_agent_connected" help:"1 if the VM's agent is connected."`
	Waiting      bool   `json:"waiting"` // one of them has lost its connection, and will be back
	NeedsStore   bool   `json:"needs_store" metric:"volume_needs_store" help:"1 if it is lazy, and not yet filled in."`

	NBDConnections int64 `json:"nbd_connections" metric:"volume_nbd_connections" help:"Connections of NBD clients."`

	MigrationState

	// RefusesVM says that a VM still holds an earlier volume of this name, and is
	// kept off this one.
	RefusesVM bool `json:"bars_vm,omitempty"`
	// Unserved says why the running daemon has no socket for it, if it has none.
	Unserved string `json:"unserved,omitempty" metric:"volume_unserved" help:"1 if the daemon has no socket for it."`
	// SizePending, in the answer to a resize, says that the VM has yet to hear of it.
	SizePending bool `json:"size_pending,omitempty"`

	SectorSize         int64 `json:"sector_size"`
	DiscardGranularity int64 `json:"discard_granularity"`

	IOPS      int64 `json:"iops" metric:"volume_iops_limit" help:"Most requests a second, or 0 for no limit."`
	Bandwidth int64 `json:"bandwidth" metric:"volume_bandwidth_limit_bytes" help:"Most bytes a second, or 0 for no limit."`
}

// Details are all that is known of a volume.
type Details struct {
	Volume
	Stored
	Trouble
	// ExclusiveBytes are the distinct blocks, at BlockSize each, that deleting it would free.
	ExclusiveBytes int64 `json:"exclusive_bytes"`

	// These are absent if an earlier release made it.
	Created time.Time `json:"created,omitzero"`
	Origin  Origin    `json:"origin,omitempty"`
	Source  string    `json:"source,omitempty"` // the image, or the volume by the name that it had

	// The process of the VM that is attached or waiting, if it can be seen.
	HolderPID  int    `json:"holder_pid,omitempty"`
	HolderName string `json:"holder_name,omitempty"` // its own words: quote them before showing them
	HolderNBD  bool   `json:"holder_nbd,omitempty"`  // it is an NBD client

	NBDClients []NBDClient `json:"nbd_clients,omitempty"`
}

// An NBDClient is a process that has a volume open.
type NBDClient struct {
	PID         int    `json:"pid,omitempty"`  // if it can be seen
	Name        string `json:"name,omitempty"` // its own words
	Connections int    `json:"connections"`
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
