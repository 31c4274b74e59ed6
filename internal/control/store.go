package control

import (
	"encoding/json"
	"time"

	"vhost-dedup/internal/base/fault"
)

// Access is what store.Access.Export gives: a store's address and its secrets.
type Access = json.RawMessage

// Refresh is the request of RefreshStore.
type Refresh struct {
	Access Access `json:"access"`
}

// Push says where a volume goes.
type Push struct {
	Access Access `json:"access"`
	Name   string `json:"name,omitempty"` // in the store; empty for the volume's
}

// Version describes a volume at one moment, in a store.
type Version struct {
	Name       string    `json:"name"`
	Number     uint32    `json:"version"`
	Size       int64     `json:"size"`
	Created    time.Time `json:"created"`
	Host       string    `json:"host"`
	AddedBytes int64     `json:"added_bytes"`       // that its push added to the store
	Damaged    bool      `json:"damaged,omitempty"` // as a check has found

	Taken  time.Time `json:"taken,omitzero"`   // when the volume had this content
	Source string    `json:"source,omitempty"` // the volume's serial, also if a snapshot of it was pushed
	Late   bool      `json:"late,omitempty"`   // it was pushed after a version with newer content
}

// Pushed is what Service.Push did.
type Pushed struct {
	Version
	BytesRead int64    `json:"bytes_read"` // of the volume
	Warnings  []string `json:"warnings,omitempty"`
}

// Pull says what a new volume is made from.
type Pull struct {
	Access  Access `json:"access"`
	Version string `json:"version"` // NAME, for its latest, or NAME@NUMBER
	Lazy    bool   `json:"lazy,omitempty"`
	Salvage bool   `json:"salvage,omitempty"` // go on past damage
	// OnDemand is Lazy, but leaves the rest unfetched for as long as this daemon runs.
	OnDemand bool `json:"on_demand,omitempty"`
}

// Check refuses options that do not go together.
func (p Pull) Check() error {
	if (p.Lazy || p.OnDemand) && p.Salvage {
		return fault.Invalid.Errorf("--salvage reads the whole version to find what is lost, so it cannot be --lazy or --on-demand")
	}
	return nil
}

// Pulled is what Service.Pull made, and of which version.
type Pulled struct {
	Volume
	Version  string `json:"version"`            // NAME@NUMBER
	Unpinned string `json:"unpinned,omitempty"` // as in Stored
	Loss
}

// Stored is how a volume stands to a store.
type Stored struct {
	// The version that it was last pushed as or pulled from, and the space that
	// only that holds in the pool.
	Base      string `json:"base,omitempty"`
	BaseStore string `json:"base_store,omitempty"`
	BaseBytes int64  `json:"base_bytes,omitempty"`

	// The version that a lazy volume reads from, and how much of it is filled in.
	Needs       string `json:"needs,omitempty"`
	FilledBytes int64  `json:"filled_bytes,omitempty"`
	FillBytes   int64  `json:"fill_bytes,omitempty"`
	StoreError  string `json:"store_trouble,omitempty"` // the store's words too: quote them before showing them
	// Unpinned is why no pin keeps that version from being forgotten and pruned. Quote it too.
	Unpinned string `json:"unpinned,omitempty"`
}
