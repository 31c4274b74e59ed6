package control

import (
	"context"
	"encoding/json"
	"net/http"
	"time"
)

// maxAccessBytes bounds a request with a store's access, which may hold a bundle
// of certificates.
const maxAccessBytes = 2 << 20

// Access is what store.Access.Export gives: a store's address and its secrets.
type Access = json.RawMessage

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

// StoreStats are the totals of all stores.
type StoreStats struct {
	StoreRequests      int64 `json:"store_requests"`
	StoreBytesSent     int64 `json:"store_bytes_sent"`
	StoreBytesReceived int64 `json:"store_bytes_received"`
	StoreOutages       int64 `json:"store_outages"`
	StoresUnreachable  int64 `json:"stores_unreachable"`
	StoreReadsWaiting  int64 `json:"store_reads_waiting"`
	StoreDamagedReads  int64 `json:"store_damaged_reads"`
	PushesFailed       int64 `json:"pushes_failed"`
}

type refresh struct {
	Access Access `json:"access"`
}

// Push implements Service.
func (c Client) Push(ctx context.Context, name string, to Push, progress Progress) (Pushed, error) {
	return runJob[Pushed](ctx, c, jobCall{http.MethodPost, volumePath(name) + "/push", jsonBody(to), PushAgain}, progress)
}

// RefreshStore implements Service.
func (c Client) RefreshStore(ctx context.Context, access Access) error {
	_, err := call[struct{}](ctx, c, http.MethodPut, "/v1/stores", jsonBody(refresh{access}))
	return err
}

func (h handler) push(r *http.Request, progress Progress) (Pushed, error) {
	to, err := decode[Push](r, maxAccessBytes)
	if err != nil {
		return Pushed{}, err
	}
	return h.service.Push(r.Context(), r.PathValue("name"), to, progress)
}

func (h handler) refreshStore(r *http.Request) (struct{}, error) {
	request, err := decode[refresh](r, maxAccessBytes)
	if err != nil {
		return struct{}{}, err
	}
	return struct{}{}, h.service.RefreshStore(r.Context(), request.Access)
}
