package control

import (
	"fmt"

	"golang.org/x/sys/unix"
)

// Compaction is what Service.Compact did.
type Compaction struct {
	BlocksCompacted   int64 `json:"blocks_compacted"` // moved
	BytesCompacted    int64 `json:"bytes_compacted"`  // written for them
	StoredBytesBefore int64 `json:"stored_bytes_before"`
	StoredBytes       int64 `json:"stored_bytes"`
}

// Findings are the outcome of a check or a scrub.
type Findings struct {
	Clean    bool     `json:"clean"`
	Blocks   int64    `json:"blocks"`
	Problems []string `json:"problems"` // faults in the metadata that remain
	Damaged  []Damage `json:"damaged"`
	Repaired []string `json:"repaired"`
	Lost     []string `json:"lost,omitempty"` // what a repair has given up, and no range can name
	// UnreachableStores are the addresses of the stores that a scrub could not ask for copies.
	UnreachableStores []string `json:"stores_away,omitempty"`
}

// Damage is a range of a volume, in bytes, that cannot be read.
type Damage struct {
	Volume string `json:"volume"`
	Offset int64  `json:"offset"`
	Length int64  `json:"length"`
}

// Move says where the data is to go.
type Move struct {
	Path    string `json:"path"`              // absolute
	Force   bool   `json:"force,omitempty"`   // overwrite what it holds
	Salvage bool   `json:"salvage,omitempty"` // give up blocks that cannot be read
	// Directory, if set, is DirectoryID of the path's directory as the caller sees it.
	Directory string `json:"directory,omitempty"`
}

// DirectoryID tells apart the directories that processes with different mounts
// may find at one path. It is empty if there is none.
func DirectoryID(path string) string {
	var stat unix.Stat_t
	if unix.Stat(path, &stat) != nil {
		return ""
	}
	return fmt.Sprintf("%d:%d", stat.Dev, stat.Ino)
}

// Moved is what Service.MoveData did.
type Moved struct {
	From        string `json:"from"`
	To          string `json:"to"` // the same if the data was there already
	BytesCopied int64  `json:"bytes_copied"`
	Removed     bool   `json:"removed"` // the old file is gone
	Damaged     bool   `json:"damaged"` // blocks are, so the old data is left as it was
}
