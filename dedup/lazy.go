package dedup

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"vhost-dedup/dedup/internal/catalog"
	"vhost-dedup/dedup/internal/journal"
)

// A lazy volume's map has markers that stand for what its backing has. That is a
// kept volume, which a feed fills from a remote, on demand and in the background.

// Remotes finds versions by their references. Its methods and those of a Remote are
// called from many goroutines, and must return soon after ctx ends.
type Remotes interface {
	// Pin keeps a version from being removed. It may be pinned already.
	Pin(ctx context.Context, ref string) error
	// Open is called when the version is first needed, and until it succeeds.
	Open(ctx context.Context, ref string) (Remote, error)
	// Unpin says that the pool durably needs the version no more. It is called until
	// it succeeds, after restarts too, so the pin may be gone or never have been made.
	// It never runs beside a Pin of the same reference.
	Unpin(ctx context.Context, ref string) error
}

// Remote is the content of one version. An error that matches ErrDamaged fails the
// reads that need that part, which a *RemoteDamageError can narrow down. Any other is
// an outage: they wait, and the pool tries again.
type Remote interface {
	// ReadAt fills all of p, holes too, with content that it has authenticated. The
	// range lies within the version, begins with a block, and is at most 1 MiB.
	ReadAt(ctx context.Context, p []byte, off int64) error
	// NextData returns the first run of bytes at or after off that may be other than
	// zeros. If there is none, start is the version's size: no error stands for that.
	NextData(ctx context.Context, off int64) (start, end int64, err error)
}

// A RemoteDamageError is ErrDamaged that says exactly which parts of a version it
// costs. A ReadAt that returns one has filled in all else.
type RemoteDamageError struct {
	Lost []Range // ascending whole blocks; they may reach beyond what was asked for
	Err  error
}

func (e *RemoteDamageError) Error() string   { return e.Err.Error() }
func (e *RemoteDamageError) Unwrap() []error { return []error{e.Err, ErrDamaged} }

// Pull describes a volume to make from a version.
type Pull struct {
	Ref  string // see MaxRefLength
	Size int64  // of the version

	Name       string // may be empty if the volume is not to be published
	Serial     string // as in VolumeInfo; empty for a new one
	SectorSize int64  // zero means 512

	// FillDelay leaves the remote to the caller and to reads for a while, at first.
	FillDelay time.Duration
}

// LazyInfo describes a volume's need of a remote.
type LazyInfo struct {
	Ref string // of the version that it needs; empty once it needs none
	// Done of Total bytes of that version lie behind the fill, as it last reckoned.
	// Volume.Unfetched is exact.
	Done, Total int64
	// Trouble is why fetching stands still or last failed, or "".
	Trouble string
}

var errNoRemotes = fmt.Errorf("%w options: a lazy volume needs its remote, and the pool was opened without any", ErrInvalid)

// StagePull adds a lazy volume in constant time, with the version as its base.
// It is staged as by StageVolume, and can be used in every way at once. So Publish
// ends a lazy pull, Fill and Publish end a whole one, and another volume's Rollback
// replaces that one's content. Pulls of one version share what is fetched, and
// none is needed while the pool has the version as a base.
func (p *Pool) StagePull(ctx context.Context, o Pull) (*Volume, error) {
	return p.stagePull(ctx, o, func(*catalog.Volume) bool { return true })
}

// stagePull copies only a kept volume that suits.
func (p *Pool) stagePull(ctx context.Context, o Pull, suits func(*catalog.Volume) bool) (*Volume, error) {
	record, err := o.record()
	if err != nil {
		return nil, err
	}
	if p.fetcher.remotes == nil {
		return nil, errNoRemotes
	}
	if err := p.enter(); err != nil {
		return nil, err
	}
	defer p.users.Done()
	ctx, cancel := p.fetcher.untilHurried(ctx)
	defer cancel()
	unlock, err := p.fetcher.lockRef(ctx, o.Ref)
	if err != nil {
		return nil, err
	}
	defer unlock()
	v, err := only(p.create(func() ([]journal.Record, error) { return p.describePullLocked(record, o.Ref, suits) }))
	if err != nil {
		return nil, err
	}
	if info := v.Info(); info.Base == "" {
		err = v.attach(ctx, o.Ref, o.FillDelay)
	} else if info.Lazy.Ref == o.Ref {
		err = p.fetcher.remotes.Pin(ctx, o.Ref) // a crash may have come before the first
	}
	if err != nil {
		return nil, errors.Join(err, v.Abandon())
	}
	return v, nil
}

func (o *Pull) record() (r journal.Record, err error) {
	v := catalog.Volume{Size: o.Size, Flags: catalog.Staged}
	if o.SectorSize == BlockSize {
		v.Flags |= catalog.LargeSectors
	}
	r = journal.Record{Name: cmp.Or(o.Name, "pull-"+rand.Text()), Size: o.Size, Flags: uint16(v.Flags)}
	if o.Serial != "" {
		// Text that does not parse does not come back as it was.
		if r.Serial, _ = strconv.ParseUint(strings.TrimPrefix(o.Serial, "vd-"), 16, 64); r.Serial == 0 || serialText(r.Serial) != o.Serial {
			return r, fmt.Errorf("%w serial %.40q: give one that a volume has had", ErrInvalid, o.Serial)
		}
	}
	return r, cmp.Or(catalog.CheckRef(o.Ref), checkSectorSize(cmp.Or(o.SectorSize, catalog.SectorSize)), checkWholeSectors(&v))
}

// describePullLocked makes the volume a copy of the version, if the pool has that.
// A pull may be meant to restore what is damaged here, and must not copy that.
func (p *Pool) describePullLocked(r journal.Record, ref string, suits func(*catalog.Volume) bool) ([]journal.Record, error) {
	volumes := p.meta.Catalog
	twin := volumes.Oldest(func(v *catalog.Volume) bool {
		return r.Serial != 0 && v.Serial == r.Serial && v.Flags&(catalog.Kept|catalog.Dying) == 0
	})
	if twin != nil {
		return nil, fmt.Errorf("serial %s is that of volume %q: the %w", serialText(r.Serial), twin.Name, ErrExists)
	}
	known := volumes.Oldest(func(v *catalog.Volume) bool {
		return v.Available() && v.Ref == ref && v.Size == r.Size && !v.Suspect && suits(v)
	})
	if known != nil && p.meta.Blocks.Damaged() == 0 {
		r.Source = known.ID
	}
	return []journal.Record{r}, nil
}

// attach gives an empty volume a new backing. That is durable before the version is
// pinned, so that no crash leaves a pin which the pool does not know of.
func (v *Volume) attach(ctx context.Context, ref string, fillDelay time.Duration) error {
	p := v.pool
	var backing *Volume
	err := p.change(func() error {
		id, err := p.meta.Catalog.NextKeptID()
		if err == nil {
			err = p.meta.CommitLocked(&journal.Record{Kind: journal.Attach, Volume: v.id, Name: "backing-" + rand.Text(), Ref: ref})
		}
		if err == nil {
			backing = p.adoptLocked(id)
		}
		return err
	})
	if err != nil {
		return err
	}
	defer backing.feed.start(fillDelay) // which also releases the pin
	return p.fetcher.remotes.Pin(ctx, ref)
}

func (v *Volume) lazyInfoLocked() LazyInfo {
	if v.state.Backing == 0 {
		return LazyInfo{}
	}
	f := v.pool.volumes[v.state.Backing].feed
	info := LazyInfo{Ref: f.ref, Done: f.done.Load(), Total: f.size}
	if trouble := f.trouble.Load(); trouble != nil {
		info.Trouble = *trouble
	}
	return info
}

// Unfetched counts the bytes of a lazy volume's version that the pool lacks. Holes that
// the fill has yet to learn of are among them. It reads the map of what is fetched.
func (v *Volume) Unfetched(ctx context.Context) (bytes int64, err error) {
	p := v.pool
	if err := p.enter(); err != nil {
		return 0, err
	}
	defer p.users.Done()
	p.meta.Mu.Lock()
	backing := p.volumes[v.state.Backing]
	p.meta.Mu.Unlock()
	if backing == nil {
		return 0, nil
	}
	err = backing.absentRanges(ctx, func(r Range) { bytes += r.Length })
	if errors.Is(err, ErrNotFound) { // the volume has ceased to need it
		return 0, nil
	}
	return bytes, err
}

// Fill waits until the volume durably needs no remote. It waits through an outage,
// and fails if the remote is damaged or the pool is full. The fill goes on after
// that, and after ctx ends, for as long as any volume needs it. Progress may be nil.
func (v *Volume) Fill(ctx context.Context, progress func(done, total int64)) error {
	return v.awaitFill(ctx, progress, false)
}

// awaitFill is Fill. With pastDamage it lets the fill reach its end, and returns
// an error that matches errOnlyDamageLeft if damage is all that it lacks.
func (v *Volume) awaitFill(ctx context.Context, progress func(done, total int64), pastDamage bool) error {
	p := v.pool
	if err := p.enter(); err != nil {
		return err
	}
	defer p.users.Done()
	p.fetcher.awaited.Add(1)
	defer p.fetcher.awaited.Add(-1)
	job := p.newLongJob(ctx, progress)
	var last *feed
	for {
		changed := p.fetcher.watch()
		p.meta.Mu.Lock()
		backing, err := p.volumes[v.state.Backing], v.state.Permit(false, 0)
		p.meta.Mu.Unlock()
		switch {
		case err != nil:
			return err
		case backing == nil:
			job.finish()
			return p.meta.Flush()
		case p.fetcher.remotes == nil:
			return errNoRemotes
		case backing.feed != last:
			last, job.total = backing.feed, backing.feed.size
			last.tryAgain()
		}
		if err := cmp.Or(last.fillFailure(pastDamage), job.advanceAtOnce(last.done.Load()-job.done)); err != nil {
			return err
		}
		select {
		case <-changed:
		case <-ctx.Done():
		case <-p.fetcher.unhurried.Done():
		}
	}
}
