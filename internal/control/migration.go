package control

import (
	"context"
	"net/http"
	"time"
)

// Traveller is the part of Service that moves volumes between hosts.
type Traveller interface {
	// Send lets a volume travel through a store, and pushes it.
	Send(ctx context.Context, name string, route MigrationSpec, progress Progress) (Volume, error)
	// Receive makes a stale copy of a volume that travels, for its VM to migrate to.
	Receive(ctx context.Context, name string, route MigrationSpec, progress Progress) (Volume, error)
	// TakeOver brings a volume here with no VM: with force, from a host that is dead.
	TakeOver(ctx context.Context, name string, force bool) (TakenOver, error)
	// EndMigration ends a volume's travels. With force, any copy becomes a volume of its own.
	EndMigration(ctx context.Context, name string, force bool) (MigrationEnded, error)
}

// MigrationSpec says how a volume travels.
type MigrationSpec struct {
	Access Access `json:"access"`
	Name   string `json:"name,omitempty"` // in the store; empty for the volume's
	Lazy   bool   `json:"lazy,omitempty"` // as in Pull, for Receive
}

// MigrationState are what a host last learned of a volume that travels.
type MigrationState struct {
	MigratesAs string    `json:"travels_as,omitempty"`
	Owner      string    `json:"owner,omitempty"` // a host and its pool
	Stale      bool      `json:"stale,omitempty"` // this copy cannot be written
	Ended      bool      `json:"ended,omitempty"` // the volume can no longer come to this stale copy
	Sent       time.Time `json:"sent,omitzero"`   // the store has every write before it
	// PoolCopied says that this pool is a copy of the owner's, or is that pool after a move.
	PoolCopied bool `json:"pool_copied,omitempty"`
}

// TakenOver is what Traveller.TakeOver did.
type TakenOver struct {
	Volume
	Lost string `json:"lost,omitempty"` // which writes, if it took force
	Kept string `json:"kept,omitempty"` // the snapshot of a stale copy that had writes which the volume lacks
}

// MigrationEnded is what Traveller.EndMigration did.
type MigrationEnded struct {
	Volume
	NotifyError string `json:"untold,omitempty"` // why the other hosts do not know, if it took force
}

type insistence struct {
	Force bool `json:"force,omitempty"`
}

// Send implements Traveller.
func (c Client) Send(ctx context.Context, name string, route MigrationSpec, progress Progress) (Volume, error) {
	return runJob[Volume](ctx, c, jobCall{http.MethodPost, volumePath(name) + "/send", jsonBody(route), AskAgain}, progress)
}

// Receive implements Traveller.
func (c Client) Receive(ctx context.Context, name string, route MigrationSpec, progress Progress) (Volume, error) {
	return runJob[Volume](ctx, c, jobCall{http.MethodPost, volumePath(name) + "/receive", jsonBody(route), AskAgain}, progress)
}

// TakeOver implements Traveller.
func (c Client) TakeOver(ctx context.Context, name string, force bool) (TakenOver, error) {
	return call[TakenOver](ctx, c, http.MethodPost, volumePath(name)+"/take-over", jsonBody(insistence{force}))
}

// EndMigration implements Traveller.
func (c Client) EndMigration(ctx context.Context, name string, force bool) (MigrationEnded, error) {
	return call[MigrationEnded](ctx, c, http.MethodPost, volumePath(name)+"/stay", jsonBody(insistence{force}))
}

func serveRoute(do func(context.Context, string, MigrationSpec, Progress) (Volume, error)) http.HandlerFunc {
	return serveJob(func(r *http.Request, progress Progress) (Volume, error) {
		route, err := decode[MigrationSpec](r, maxAccessBytes)
		if err != nil {
			return Volume{}, err
		}
		return do(r.Context(), r.PathValue("name"), route, progress)
	})
}

func serveInsistence[T any](do func(context.Context, string, bool) (T, error)) http.Handler {
	return replyWith(func(r *http.Request) (result T, err error) {
		how, err := decode[insistence](r, maxRequestBytes)
		if err != nil {
			return result, err
		}
		return do(r.Context(), r.PathValue("name"), how.Force)
	})
}

func handleTravel(mux *http.ServeMux, t Traveller) {
	mux.Handle("POST /v1/volumes/{name}/send", serveRoute(t.Send))
	mux.Handle("POST /v1/volumes/{name}/receive", serveRoute(t.Receive))
	mux.Handle("POST /v1/volumes/{name}/take-over", serveInsistence(t.TakeOver))
	mux.Handle("POST /v1/volumes/{name}/stay", serveInsistence(t.EndMigration))
}
