package ownership

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"vhost-dedup/internal/store"
)

// A content is the step at which a volume was last written.
type content int

// A host outlasts its daemon: these are on its disk.
type host struct {
	id      store.Host
	local   LocalRecord
	content content
	stop    store.Stop
	vmWaits bool // to reconnect
	left    bool
	lazy    bool
	kept    []content // in snapshots
	unsaved bool      // its local record does not know of the last installation
	// earlier makes it a release that takes a missing next record for no news, and trusts any record that it has created.
	earlier bool

	run  *run // nil while its daemon is dead
	down int  // operators who have vouched that it stays so
	thaw int  // the step until which it stands still
}

// A run is one life of a host's daemon, and its Environment.
type run struct {
	*simulation
	*host
	volume  *Volume
	fenced  bool
	writers int
	created store.Ownership // the last
}

type version struct {
	content   content
	forgotten bool
}

var errOutage = errors.New("the store does not answer")

// request is a call to the store, which may come to pass now, later or never.
func (r *run) request(what string, effect func() error) error {
	switch r.step(r, what) {
	case refuse:
		return errOutage
	case delay:
		r.late = append(r.late, effect)
		return errOutage
	case delayAndKill:
		r.late = append(r.late, effect)
		r.die(r)
	case loseReply:
		_ = effect()
		return errOutage
	}
	err := effect()
	r.step(r, what+": the reply")
	return err
}

// onDisk is a change to the host's disk, which may fail.
func (r *run) onDisk(what string, effect func()) error {
	if r.step(r, what) == refuse {
		return errors.New("the disk is full")
	}
	effect()
	r.step(r, what+": done")
	return nil
}

func (r *run) LatestOwnership(_ context.Context, _ string, after uint32) (store.Ownership, error) {
	var latest store.Ownership
	err := r.request("read", func() error {
		if _, exists := r.stored(after + 1); exists {
			latest = r.latest()
		}
		return nil
	})
	return latest, err
}

func (r *run) ReadOwnership(_ context.Context, _ string, number uint32) (store.Ownership, error) {
	var d store.Ownership
	err := r.request("read an old record", func() error {
		var exists bool
		if d, exists = r.stored(number); !exists {
			r.require(number == r.missing, "record %d is pruned, but needed", number)
			return store.ErrDamaged
		}
		return nil
	})
	return d, err
}

func (r *run) Find(_ context.Context, ref store.Ref) (store.Version, error) {
	if r.earlier {
		return store.Version{Ref: ref}, nil
	}
	return store.Version{Ref: ref}, r.request("find", func() error {
		if !r.isLive(ref) {
			return store.ErrNotFound
		}
		return nil
	})
}

func (r *run) ScanOwnership(_ context.Context, _ string, known uint32) (store.Ownership, error) {
	if r.earlier && known > 0 && known == r.created.Number {
		return r.created, nil
	}
	var found store.Ownership
	err := r.request("survey", func() error { found = r.latest(); return nil })
	return found, err
}

func (r *run) LastNumber(context.Context, string, uint32) (uint32, error) {
	var last uint32
	err := r.request("list", func() error { last = uint32(len(r.versions)); return nil })
	return last, err
}

func (r *run) AddOwnership(_ context.Context, _ string, d store.Ownership) error {
	err := r.request(fmt.Sprintf("add record %d of %s, offered: %t", d.Number, d.Owner.Name, d.Offered), func() error {
		if again, freed := r.freed[d.Number]; freed && again.Number == 0 {
			r.seen["number taken again"]++
			r.freed[d.Number] = d
			return nil
		}
		if int(d.Number) <= len(r.ownerships) {
			return store.ErrTaken
		}
		r.require(int(d.Number) == len(r.ownerships)+1, "record %d leaves a gap", d.Number)
		if d.Since == d.Number && d.Number > 1 {
			r.changeOwner(r.latest(), d)
		}
		r.ownerships = append(r.ownerships, d)
		return nil
	})
	if err == nil {
		r.created = d
	}
	return err
}

func (r *run) ForgetBetween(_ context.Context, _ string, from, before uint32) error {
	return r.request("forget", func() error {
		for n := max(from, 1); n < before && int(n) <= len(r.versions); n++ {
			r.versions[n-1].forgotten = true
		}
		return nil
	})
}

func (r *run) Push(_ context.Context, name string, _ PushOptions) (store.Ref, time.Time, error) {
	r.step(r, "snapshot")
	ref, frozen, saved := store.Ref{Name: name}, r.content, time.Unix(int64(r.steps), 0)
	err := r.request("push", func() error {
		r.versions = append(r.versions, version{content: frozen})
		ref.Number = uint32(len(r.versions))
		return nil
	})
	return ref, saved, err
}

type staged struct {
	run     *run
	content content
}

func (r *run) Stage(_ context.Context, ref store.Ref) (Staged, error) {
	err := r.request("pin", func() error {
		if r.versions[ref.Number-1].forgotten {
			return store.ErrNotFound
		}
		return nil
	})
	return staged{r, r.versions[ref.Number-1].content}, err
}

func (s staged) Install(stop store.Stop, _ bool) error {
	r := s.run
	return r.onDisk("install", func() {
		r.require(r.writers == 0, "%s replaces a volume that is being written", r.id.Name)
		r.require(!r.lost[r.content] || slices.Contains(r.kept, r.content), "%s destroys the only copy of content %d", r.id.Name, r.content)
		r.content, r.stop, r.lazy, r.unsaved = s.content, stop, true, true
	})
}

func (staged) Close() {}

func (r *run) Keep(_ context.Context, _ uint32, unless ...store.Ref) error {
	if slices.ContainsFunc(unless, func(ref store.Ref) bool { return ref.Number > 0 && r.versions[ref.Number-1].content == r.content }) {
		return nil
	}
	return r.onDisk("keep", func() {
		if r.current != nil {
			r.require(r.lost[r.content] || r.unsaved, "%s keeps content %d, which the volume has gone on from", r.id.Name, r.content)
		}
		r.seen["snapshot"]++
		r.kept = append(r.kept, r.content)
	})
}

func (r *run) Filled() bool { return !r.lazy && !r.earlier }

func (r *run) Stop() store.Stop {
	r.step(r, "look at the handover state")
	return store.Stop{Point: r.stop.Point, Unused: r.writers == 0 && !r.vmWaits}
}

func (r *run) Left() bool { return r.left }

func (r *run) Save(p LocalRecord) error {
	return r.onDisk("save", func() { r.local, r.unsaved = p, r.unsaved && p.Epoch == r.local.Epoch })
}

func (r *run) Fence(on bool) { r.fenced = on }
