package dedup

import (
	"cmp"
	"context"

	"vhost-dedup/dedup/internal/background"
	"vhost-dedup/dedup/internal/catalog"
	"vhost-dedup/dedup/internal/fill"
	"vhost-dedup/dedup/internal/journal"
	"vhost-dedup/dedup/internal/ledger"
	"vhost-dedup/dedup/internal/volume"
)

// MaxRefLength bounds a reference: the caller's name for one version in one
// remote, in UTF-8. Equal references must mean equal content, for ever. The pool
// stores them as they are, so they should hold no secret.
const MaxRefLength = catalog.MaxRefLength

type (
	// Remotes finds versions by their references: it pins, opens and unpins them. Calls come from
	// many goroutines, are repeated until they succeed, and must return soon after ctx ends.
	Remotes = fill.Remotes
	// Remote is the content of one version. An error that matches ErrDamaged fails the
	// reads that need that part. Any other is an outage: they wait, and the pool tries again.
	Remote = fill.Remote
	// RemoteDamageError is ErrDamaged that says exactly which parts of a version are Lost.
	RemoteDamageError = fill.RemoteDamageError
	// Pull describes a volume to make from a version: that version's Ref and Size, and the volume's Name.
	Pull = fill.Pull
	// LazyInfo has the Ref of the version that a volume needs, and how far its fill is.
	LazyInfo = fill.Info
	// Change is a range of bytes in which a volume differs from another, and may say that it is a Hole now.
	Change = volume.Change
)

// StagePull adds a lazy volume in constant time, with the version as its base.
// It is staged as by StageVolume, and can be used in every way at once. So Publish
// ends a lazy pull, Fill and Publish end a whole one, and another volume's Rollback
// replaces that one's content. Pulls of one version share what is fetched, and
// none is needed while the pool has the version as a base.
func (p *Pool) StagePull(ctx context.Context, o Pull) (*Volume, error) {
	return whileOpen(p, func() (*Volume, error) { return p.handle(p.filler.Stage(ctx, o)) })
}

// StageSalvage is StagePull and Fill for a version that may be damaged. It waits out
// any outage, and tells lost, in order, the ranges that damage withholds. Those fail
// to read until they are written or discarded, as after a repair. A volume that has
// any gets no base, since it is not the version.
func (p *Pool) StageSalvage(ctx context.Context, o Pull, progress func(done, total int64), lost func(Range)) (*Volume, error) {
	return whileOpen(p, func() (*Volume, error) { return p.handle(p.filler.StageSalvage(ctx, o, progress, lost)) })
}

// Fill waits until the volume durably needs no remote. It waits through an outage,
// and fails if the remote is damaged or the pool is full. The fill goes on after
// that, and after ctx ends, for as long as any volume needs it. Progress may be nil.
func (v *Volume) Fill(ctx context.Context, progress func(done, total int64)) error {
	return v.pool.do(func() error { return v.pool.filler.Fill(ctx, v.inner, progress) })
}

// Unfetched counts the bytes of a lazy volume's version that the pool lacks. Holes that
// the fill has yet to learn of are among them. It reads the map of what is fetched.
func (v *Volume) Unfetched(ctx context.Context) (int64, error) {
	return whileOpen(v.pool, func() (int64, error) { return v.pool.filler.Unfetched(ctx, v.inner) })
}

// SetBase ends a push. It durably makes a result of StageSnapshot the volume's base,
// in place of any other, and notes that it equals the version ref. The snapshot
// is then the pool's: its Abandon does nothing, and it must not be used otherwise.
//
// Copies inherit the base, which lasts as long as any volume has it.
func (v *Volume) SetBase(snapshot *Volume, ref string) error {
	if err := v.inner.SwapBase(snapshot.inner, ref); err != nil {
		return err
	}
	return v.pool.volumes.Collect(background.Normal)
}

// DropBase durably leaves the volume without a base, so that its next push reads
// all of it. See BaseBytes for what that frees.
func (v *Volume) DropBase() error {
	if err := v.inner.Detach(journal.FromBase, volume.Always); err != nil {
		return err
	}
	return v.pool.volumes.Collect(background.Normal)
}

// BaseBytes is like ExclusiveBytes, for what only the volume's base holds. That is
// freed once all volumes that have this base drop it, or are pushed.
func (v *Volume) BaseBytes(ctx context.Context, progress func(done, total int64)) (int64, error) {
	return whileOpen(v.pool, func() (int64, error) {
		return v.inner.BaseBytes(v.pool.scheduler.NewJob(ctx, background.Normal, progress))
	})
}

// Changes visits, in order, the ranges in which a read-only volume differs from
// another. That one counts as zeros beyond its end, or everywhere if it is nil.
// The cost follows the parts of their maps that they do not share. It reads no
// data and needs no remote, so what only one of them has yet to fetch counts as changed.
func (v *Volume) Changes(ctx context.Context, from *Volume, visit func(Change) error) error {
	return v.changes(ctx, background.Normal, cmp.Or(from, &Volume{}).inner, visit)
}

// ChangesSinceBase is Changes from the version that VolumeInfo.Base names. Call it
// on a result of StageSnapshot, whose base nothing else can replace. If it is urgent,
// it does not give way to guests.
func (v *Volume) ChangesSinceBase(ctx context.Context, urgent bool, visit func(Change) error) error {
	p, priority := v.pool, background.Normal
	if urgent {
		priority = background.Foreground
	}
	base := ledger.Get(p.ledger, func(tx *ledger.Tx) *volume.Volume { return p.volumes.Get(tx, v.inner.State(tx).Base) })
	return v.changes(ctx, priority, base, visit)
}

func (v *Volume) changes(ctx context.Context, priority background.Priority, from *volume.Volume, visit func(Change) error) error {
	return v.pool.do(func() error { return v.inner.Changes(v.pool.scheduler.NewJob(ctx, priority, nil), from, visit) })
}
