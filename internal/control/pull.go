package control

import (
	"context"
	"net/http"

	"vhost-dedup/internal/base/fault"
)

// Pull says what a new volume is made from.
type Pull struct {
	Access  Access `json:"access"`
	Version string `json:"version"` // NAME, for its latest, or NAME@NUMBER
	Lazy    bool   `json:"lazy,omitempty"`
	Salvage bool   `json:"salvage,omitempty"` // go on past damage
}

// Check refuses options that do not go together.
func (p Pull) Check() error {
	if p.Lazy && p.Salvage {
		return fault.Invalid.Errorf("--salvage reads the whole version to find what is lost, so it cannot be --lazy")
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
	Needs        string `json:"needs,omitempty"`
	FilledBytes  int64  `json:"filled_bytes,omitempty"`
	FillBytes    int64  `json:"fill_bytes,omitempty"`
	StoreTrouble string `json:"store_trouble,omitempty"` // the store's words too: quote them before showing them
	// Unpinned is why no pin keeps that version from being forgotten and pruned. Quote it too.
	Unpinned string `json:"unpinned,omitempty"`
}

// Pull implements Service.
func (c Client) Pull(ctx context.Context, name string, from Pull, progress Progress) (Pulled, error) {
	return runJob[Pulled](ctx, c, jobCall{http.MethodPost, volumePath(name) + "/pull", jsonBody(from), AskAgain}, progress)
}

func (h handler) pull(r *http.Request, progress Progress) (Pulled, error) {
	from, err := decode[Pull](r, maxAccessBytes)
	if err != nil {
		return Pulled{}, err
	}
	return h.service.Pull(r.Context(), r.PathValue("name"), from, progress)
}
