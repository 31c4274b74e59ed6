// Package control is the daemon's management interface: its types, and both
// ends of the HTTP/JSON protocol that carries it over the control socket.
package control

import (
	"context"
	"iter"

	"vhost-dedup/internal/extent"
)

// Service manages one pool. The daemon implements it, and commands reach it
// through a Client, by the routes below.
type Service interface {
	// Stats reports the pool's state and counters, and apart from those its Volumes, by name.
	Stats(ctx context.Context, o StatsOptions) (Stats, iter.Seq[VolumeStats], error)
	// Files lists up to limit guest files, by the reads that they saved.
	Files(ctx context.Context, limit int) ([]File, error)
	// Volumes lists the volumes by name.
	Volumes(ctx context.Context) (iter.Seq[Volume], error)
	// Volume describes one volume.
	Volume(ctx context.Context, name string) (Volume, error)
	// Details describes a volume in full, or with no name all of them. It reads their maps.
	Details(ctx context.Context, name string, progress Progress) ([]Details, error)

	// Create makes an empty volume, a clone or a snapshot.
	Create(ctx context.Context, spec Spec) (Volume, error)
	// Copy makes clones or snapshots of one instant, all of them or none.
	Copy(ctx context.Context, specs []Spec) ([]Volume, error)
	// Update changes a volume, also under a running guest.
	Update(ctx context.Context, name string, change Change) (Volume, error)
	// Rename gives a volume that no VM has another name, and so another socket.
	Rename(ctx context.Context, name, to string) (Volume, error)
	// Rollback gives a volume that no VM has the content and size of a snapshot.
	Rollback(ctx context.Context, name string, to Rollback) (Volume, error)
	// Delete removes a volume; one that is in use, only with force.
	Delete(ctx context.Context, name string, force bool) error

	// Compact defragments and compresses a volume, or with no name the whole
	// pool. What it did stays if ctx ends.
	Compact(ctx context.Context, name string, progress Progress) (Compaction, error)
	// Scrub verifies all data and metadata, and repairs what memory or a store still holds.
	Scrub(ctx context.Context, progress Progress) (Findings, error)
	// MoveData moves the data to another file or device. If ctx ends first, it stays.
	MoveData(ctx context.Context, move Move, progress Progress) (Moved, error)

	// Push adds the volume, as of one moment, to a store.
	Push(ctx context.Context, name string, to Push, progress Progress) (Pushed, error)
	// Pull makes a volume from a version in a store. Unless it is lazy, it appears
	// only once all of it is durable.
	Pull(ctx context.Context, name string, from Pull, progress Progress) (Pulled, error)
	// RefreshStore replaces the access that the pool keeps for a store.
	RefreshStore(ctx context.Context, access Access) error

	// Send makes a volume migratable through a store, and pushes it.
	Send(ctx context.Context, name string, spec MigrationSpec, progress Progress) (Volume, error)
	// Receive makes a stale copy of a migratable volume, for its VM to migrate to.
	Receive(ctx context.Context, name string, spec MigrationSpec, progress Progress) (Volume, error)
	// TakeOver brings a volume here with no VM: with force, from a host that is dead.
	TakeOver(ctx context.Context, name string, force bool) (TakenOver, error)
	// EndMigration keeps a volume here for good. With force, any copy becomes a volume of its own.
	EndMigration(ctx context.Context, name string, force bool) (MigrationEnded, error)

	// Import makes a volume of spec.Size bytes that holds content. The volume
	// appears only once all of it is durable.
	Import(ctx context.Context, spec Spec, content extent.Source) (Volume, error)
	// Export gives sink the volume's content as of one moment, and last an empty
	// extent at its end.
	Export(ctx context.Context, name string, sink extent.Sink) error
	// Salvage is Export, but leaves out what damage keeps it from reading.
	Salvage(ctx context.Context, name string, sink extent.Sink) (Loss, error)
}

// The routes, each of which is both a call of the client and a handler of the
// server. Import, Export and Salvage stream a volume's content: see content.go.
var (
	GetStats  = newRoute("GET /v1/stats", briefQuery, collectStats).streamedBy(streamStats)
	ListFiles = newRoute("GET /v1/files", limitQuery,
		func(c call[int]) ([]File, error) { return c.Files(c.ctx, c.in) })
	ListVolumes = newRoute("GET /v1/volumes", noBody, collectVolumes).streamedBy(streamVolumes)
	GetVolume   = newRoute("GET /v1/volumes/{name}", noBody,
		func(c call[None]) (Volume, error) { return c.Volume(c.ctx, c.name) })
	GetDetails = newJob("GET /v1/volumes/{name}/details", noBody, AskAgain,
		func(c call[None]) ([]Details, error) { return c.Details(c.ctx, c.name, c.progress) }).forPoolAt("/v1/details")

	CreateVolume = newRoute("POST /v1/volumes", jsonBody[Spec](maxRequestBytes),
		func(c call[Spec]) (Volume, error) { return c.Create(c.ctx, c.in) })
	CopyVolumes = newRoute("POST /v1/copies", jsonBody[[]Spec](maxListBytes),
		func(c call[[]Spec]) ([]Volume, error) { return c.Copy(c.ctx, c.in) })
	UpdateVolume = newRoute("PATCH /v1/volumes/{name}", jsonBody[Change](maxRequestBytes),
		func(c call[Change]) (Volume, error) { return c.Update(c.ctx, c.name, c.in) })
	RenameVolume = newRoute("POST /v1/volumes/{name}/rename", jsonBody[Rename](maxRequestBytes),
		func(c call[Rename]) (Volume, error) { return c.Rename(c.ctx, c.name, c.in.To) })
	RollBackVolume = newRoute("POST /v1/volumes/{name}/rollback", jsonBody[Rollback](maxRequestBytes),
		func(c call[Rollback]) (Volume, error) { return c.Rollback(c.ctx, c.name, c.in) })
	DeleteVolume = newRoute("DELETE /v1/volumes/{name}", forceQuery,
		func(c call[Options]) (None, error) { return None{}, c.Delete(c.ctx, c.name, c.in.Force) })

	Compact = newJob("POST /v1/volumes/{name}/compact", noBody, CompactAgain,
		func(c call[None]) (Compaction, error) { return c.Compact(c.ctx, c.name, c.progress) }).forPoolAt("/v1/compact")
	ScrubPool = newJob("POST /v1/scrub", noBody, ScrubAgain,
		func(c call[None]) (Findings, error) { return c.Scrub(c.ctx, c.progress) })
	MoveData = newJob("POST /v1/move-data", jsonBody[Move](maxListBytes), MoveAgain,
		func(c call[Move]) (Moved, error) { return c.MoveData(c.ctx, c.in, c.progress) })

	PushVolume = newJob("POST /v1/volumes/{name}/push", jsonBody[Push](maxAccessBytes), PushAgain,
		func(c call[Push]) (Pushed, error) { return c.Push(c.ctx, c.name, c.in, c.progress) })
	PullVolume = newJob("POST /v1/volumes/{name}/pull", jsonBody[Pull](maxAccessBytes), AskAgain,
		func(c call[Pull]) (Pulled, error) { return c.Pull(c.ctx, c.name, c.in, c.progress) })
	RefreshStore = newRoute("PUT /v1/stores", jsonBody[Refresh](maxAccessBytes),
		func(c call[Refresh]) (None, error) { return None{}, c.RefreshStore(c.ctx, c.in.Access) })

	SendVolume = newJob("POST /v1/volumes/{name}/send", jsonBody[MigrationSpec](maxAccessBytes), AskAgain,
		func(c call[MigrationSpec]) (Volume, error) { return c.Send(c.ctx, c.name, c.in, c.progress) })
	ReceiveVolume = newJob("POST /v1/volumes/{name}/receive", jsonBody[MigrationSpec](maxAccessBytes), AskAgain,
		func(c call[MigrationSpec]) (Volume, error) { return c.Receive(c.ctx, c.name, c.in, c.progress) })
	TakeOverVolume = newRoute("POST /v1/volumes/{name}/take-over", jsonBody[Options](maxRequestBytes),
		func(c call[Options]) (TakenOver, error) { return c.TakeOver(c.ctx, c.name, c.in.Force) })
	// The client keeps to the path that an older daemon knows too.
	EndMigration = newRoute("POST /v1/volumes/{name}/stay", jsonBody[Options](maxRequestBytes),
		func(c call[Options]) (MigrationEnded, error) { return c.EndMigration(c.ctx, c.name, c.in.Force) }).alsoAt("/v1/volumes/{name}/end-migration")
)
