package control

import "time"

// MigrationSpec says through which store a volume migrates.
type MigrationSpec struct {
	Access Access `json:"access"`
	Name   string `json:"name,omitempty"` // in the store; empty for the volume's
	Lazy   bool   `json:"lazy,omitempty"` // as in Pull, for Service.Receive
}

// MigrationState is what a host last learned of a migratable volume.
type MigrationState struct {
	// MigratesAs is its name in the store, or empty unless it is migratable. Read this
	// field, which an older daemon sends too. MigratesAsAlias repeats it for scripts.
	MigratesAs      string `json:"travels_as,omitempty"`
	MigratesAsAlias string `json:"migrates_as,omitempty"`

	Owner string    `json:"owner,omitempty"` // a host and its pool
	Stale bool      `json:"stale,omitempty"` // this copy cannot be written
	Ended bool      `json:"ended,omitempty"` // the volume can no longer come to this stale copy
	Sent  time.Time `json:"sent,omitzero"`   // the store has every write before it
	// PoolCopied says that this pool is a copy of the owner's, or is that pool after a move.
	PoolCopied bool `json:"pool_copied,omitempty"`
}

// TakenOver is what Service.TakeOver did.
type TakenOver struct {
	Volume
	Lost string `json:"lost,omitempty"` // which writes, if it took force
	Kept string `json:"kept,omitempty"` // the snapshot of a stale copy that had writes which the volume lacks
}

// MigrationEnded is what Service.EndMigration did.
type MigrationEnded struct {
	Volume
	NotifyError string `json:"untold,omitempty"` // why the other hosts do not know, if it took force
}
