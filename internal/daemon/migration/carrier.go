package migration

import (
	"context"
	"errors"
	"fmt"
	"time"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/daemon/attach/ownership"
	"vhost-dedup/internal/daemon/backup"
	"vhost-dedup/internal/store"
)

// carrier is a Volume as the protocol of ownership calls it.
type carrier struct{ *Volume }

var _ ownership.StoreLink = carrier{}

func (c carrier) call(ctx context.Context, work func(*store.Store) error) error {
	link, err := c.link()
	if err != nil {
		return err
	}
	return link.Call(ctx, work)
}

// ask is call for the store's methods that look at a name from a number on.
func ask[T any](ctx context.Context, c carrier, method func(*store.Store, context.Context, string, uint32) (T, error), name string, number uint32) (answer T, err error) {
	err = c.call(ctx, func(s *store.Store) (err error) {
		answer, err = method(s, ctx, name, number)
		return err
	})
	return answer, err
}

func (c carrier) LatestOwnership(ctx context.Context, name string, after uint32) (store.Ownership, error) {
	return ask(ctx, c, (*store.Store).LatestOwnership, name, after)
}

func (c carrier) ScanOwnership(ctx context.Context, name string, known uint32) (store.Ownership, error) {
	return ask(ctx, c, (*store.Store).ScanOwnership, name, known)
}

func (c carrier) ReadOwnership(ctx context.Context, name string, number uint32) (store.Ownership, error) {
	return ask(ctx, c, (*store.Store).ReadOwnership, name, number)
}

func (c carrier) LastNumber(ctx context.Context, name string, known uint32) (uint32, error) {
	return ask(ctx, c, (*store.Store).LastNumber, name, known)
}

func (c carrier) Find(ctx context.Context, ref store.Ref) (version store.Version, err error) {
	err = c.call(ctx, func(s *store.Store) (err error) {
		version, err = s.Find(ctx, ref)
		return err
	})
	return version, err
}

func (c carrier) AddOwnership(ctx context.Context, name string, d store.Ownership) error {
	return c.call(ctx, func(s *store.Store) error { return s.AddOwnership(ctx, name, d) })
}

func (c carrier) ForgetBetween(ctx context.Context, name string, from, before uint32) error {
	return c.call(ctx, func(s *store.Store) error { return s.ForgetBetween(ctx, name, from, before) })
}

func (c carrier) Filled() bool { return c.content.Info().Lazy.Ref == "" }

func (c carrier) Push(ctx context.Context, name string, o ownership.PushOptions) (store.Ref, time.Time, error) {
	saved := time.Now().UTC()
	link, err := c.link()
	if err != nil {
		return store.Ref{}, saved, err
	}
	// Even a send holds up a migration while it waits for its turn, so only a first one does.
	brief := link.HasBase(c.content)
	pushed, err := link.Push(ctx, c.content, backup.PushOptions{Name: name, SkipDedup: o.SkipDedup && brief, Urgent: !o.Bulk || brief, Progress: o.Progress})
	c.freeLater(c.host.Pool.FreeBases)
	return pushed.Ref, saved, err
}

func (c carrier) Stage(ctx context.Context, version store.Ref) (ownership.Staged, error) {
	link, err := c.link()
	if err != nil {
		return nil, err
	}
	staged, _, err := link.StagePull(ctx, version, backup.PullOptions{FillDelay: ownership.SettleTime})
	if err == nil { // or a QEMU that retries in vain would pause background work for good
		c.attach.PauseBackground()
	}
	return &arrival{Volume: c.Volume, staged: staged}, err
}

// An arrival is another host's version, ready to become the volume's content.
type arrival struct {
	*Volume
	staged, replaced *dedup.Volume
}

func (a *arrival) Install(stop store.Stop, soleCopy bool) (err error) {
	a.installing.Lock()
	defer a.installing.Unlock()
	if soleCopy && a.staged.Info().Lazy.Ref != "" && a.content.Info().MappedBlocks > 0 {
		if err := a.keepUntilFilled(); err != nil {
			return fmt.Errorf("this host's stale copy may be the only whole one, and cannot be kept as a snapshot: %w", err)
		}
	}
	a.replaced, err = a.attach.Install(a.staged, stop)
	return err
}

// Close keeps what the volume held until it is filled in, so that those blocks come from the pool.
func (a *arrival) Close() {
	a.freeLater(func() error {
		if err := a.staged.Abandon(); a.replaced == nil || err != nil {
			return err
		}
		err := a.awaitFill()
		if a.attach.Filled(); a.host.Working.Err() != nil {
			return err
		}
		return errors.Join(err, a.replaced.Abandon())
	})
}
