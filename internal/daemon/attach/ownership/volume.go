// Package ownership decides which host may write a volume that moves between pools.
// docs/internals/ownership.md has the protocol and the argument for it.
//
// A Volume is the protocol. It has no clock and no goroutine, and holds no lock
// while it calls its Environment, so a simulation can stop it at every step. A Reconciler
// drives it in a daemon.
package ownership

import (
	"context"
	"errors"
	"sync"
	"time"

	"vhost-dedup/internal/store"
)

// A StoreLink reaches the store, and moves one volume's content through it.
type StoreLink interface {
	// These are store.Store's.
	LatestOwnership(ctx context.Context, name string, after uint32) (store.Ownership, error)
	ScanOwnership(ctx context.Context, name string, known uint32) (store.Ownership, error)
	ReadOwnership(ctx context.Context, name string, number uint32) (store.Ownership, error)
	Find(ctx context.Context, version store.Ref) (store.Version, error)
	LastNumber(ctx context.Context, name string, known uint32) (uint32, error)
	AddOwnership(ctx context.Context, name string, d store.Ownership) error
	ForgetBetween(ctx context.Context, name string, from, before uint32) error

	// Push stores the copy under a name, and returns a time before which no write is missing.
	Push(ctx context.Context, name string, o PushOptions) (store.Ref, time.Time, error)
	// Stage readies a version, and keeps it from being pruned.
	Stage(ctx context.Context, version store.Ref) (Staged, error)
	// Keep durably makes a snapshot of the copy, unless it equals one of these versions.
	Keep(ctx context.Context, epoch uint32, unless ...store.Ref) error
	// Filled reports whether the copy needs the store no more.
	Filled() bool
}

// Environment is all that the protocol acts on.
type Environment interface {
	StoreLink
	// Stop says how the copy was left. It has no point while a VM runs.
	Stop() store.Stop
	// Left reports whether its VM last stopped in a migration or a save.
	Left() bool
	// Save is durable. A record with no name is that of a volume that is not migratable.
	Save(p LocalRecord) error
	// Fence fails all writes, or ceases to. It is called under a lock, and must be quick.
	Fence(on bool)
}

// PushOptions are for StoreLink.Push.
type PushOptions struct {
	SkipDedup bool
	Bulk      bool // it is an operator's, and may wait behind backups
	Progress  func(done, total int64)
}

// Staged is a version that is ready to replace the copy's content.
type Staged interface {
	// Install does that durably, for a VM that goes on from stop. With soleCopy no host
	// is known to have the version whole, so what it replaces must last until it is filled in.
	Install(stop store.Stop, soleCopy bool) error
	// Close must follow, installed or not.
	Close()
}

// A LocalRecord is what a host keeps of a migratable volume. Its JSON is a released format.
type LocalRecord struct {
	Name string     `json:"name"` // of its records
	Me   store.Host `json:"me"`
	// Epoch is the Ownership.Since of the ownership that the copy's content belongs to.
	Epoch     uint32          `json:"tenure"`
	Ownership store.Ownership `json:"deed"` // the latest known, which may be long past
	// Noted is saved before any record has it as its Noted.
	Noted uint32 `json:"noted,omitempty"`
	// Original is the host that this pool has turned out to be a copy or an old image of.
	Original store.ID `json:"original,omitempty"`

	// Former is all that is left after MakeIndependent: who this host was, if records may still name it.
	Former store.ID `json:"-"`
}

// Volume is one host's part in the protocol. It is safe for concurrent use, but
// for Reconcile, Send and EndMigration, which must not overlap.
type Volume struct {
	world  Environment
	serial string

	mu    sync.Mutex
	local LocalRecord
	// Invariant: an offer that this host has sent, in any of its runs, can take no
	// number above max(held, offered) once held is set. So while held >= offered,
	// every offer is superseded or can never be made.
	held    uint32 // the last record, other than an offer, that this run has written as the owner
	offered uint32 // the last number for which it has sent an offer
	writers int    // between Begin and End
	uses    uint64 // counts what may have changed the copy
	scanned bool   // this run has looked for records beyond any that are missing
	saving  bool   // an arrival, or another change to the saved local record, is under way

	epochEnd store.Ownership // the last of an epoch that has ended

	// These belong to Reconcile.
	final  finalPush
	tidied uint32 // versions before it are forgotten
}

// New takes the zero LocalRecord for a volume that is not migratable.
func New(world Environment, serial string, p LocalRecord) *Volume {
	return &Volume{world: world, serial: serial, local: p}
}

// LocalRecord returns what the host knows now.
func (v *Volume) LocalRecord() LocalRecord {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.local
}

// Migratable reports whether hosts have to agree on the volume.
func (p LocalRecord) Migratable() bool { return p.Name != "" && (!p.Ownership.Ended || !p.Here()) }

// Stale reports whether another host's copy is the current one, for all that is known.
func (p LocalRecord) Stale() bool { return p.Migratable() && !p.Here() }

// Here reports whether the copy is the current one, for all that is known.
func (p LocalRecord) Here() bool { return p.installed() && !p.behind() }

func (p LocalRecord) installed() bool { return p.owns() && p.Ownership.Since == p.Epoch }

// behind reports whether the owner has gone on from this local record, which makes this
// pool an old image of the owner's, or its twin. Versions' numbers only grow, so that
// holds for an image from an earlier epoch too.
func (p LocalRecord) behind() bool { return p.owns() && p.Ownership.Noted > p.Noted }

func (p LocalRecord) owns() bool { return p.Ownership.Owner.ID == p.Me.ID }

func (v *Volume) holdsLocked() bool {
	p := v.local
	return !p.Migratable() || p.Here() && v.held > 0 && v.held >= v.offered
}

// Refresh reads the latest record.
func (v *Volume) Refresh(ctx context.Context) (LocalRecord, error) { return v.refresh(ctx, false) }

// refresh saves a request if it is quick, and may then miss what follows records that are pruned.
func (v *Volume) refresh(ctx context.Context, quick bool) (LocalRecord, error) {
	v.mu.Lock()
	p, scanned := v.local, v.scanned
	v.mu.Unlock()
	if !p.Migratable() {
		return p, nil
	}
	// A saved local record may be many records old, and one that was lost would hide the rest.
	read := v.world.ScanOwnership
	if scanned {
		read = v.world.LatestOwnership
	}
	d, err := read(ctx, p.Name, p.Ownership.Number)
	// Only records that their owner has read are pruned, and only after a version that is forgotten.
	if err == nil && d.Number == 0 && !quick && !p.owns() && p.Ownership.NextMayBePruned() {
		if _, err = v.world.Find(ctx, p.Ownership.Version); errors.Is(err, store.ErrNotFound) || errors.Is(err, store.ErrDamaged) {
			d, err = v.world.ScanOwnership(ctx, p.Name, p.Ownership.Number)
		}
	}
	if err != nil {
		return p, err
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	v.scanned = true
	v.learnLocked(p, d)
	return v.local, nil
}

// learnLocked takes in a record that was read or written under the local record p.
func (v *Volume) learnLocked(p LocalRecord, d store.Ownership) {
	if v.local.Me == p.Me && d.Number > v.local.Ownership.Number {
		v.local.Ownership = d
		v.world.Fence(!v.local.Here())
	}
}

// add writes the successor of p.Ownership.
func (v *Volume) add(ctx context.Context, p LocalRecord, d store.Ownership) error {
	d.Number = p.Ownership.Number + 1
	if p.Here() {
		d.Filled = v.world.Filled()
	}
	if err := v.world.AddOwnership(ctx, p.Name, d); err != nil {
		return err
	}
	if d.Seized && d.Since == d.Number {
		// It follows no offer, so a prune may have freed its number.
		latest, err := v.world.ScanOwnership(ctx, p.Name, d.Number)
		if err != nil {
			return err
		}
		if latest.Since != d.Since {
			return store.ErrTaken
		}
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.learnLocked(p, d); v.local.Me == p.Me && d.Owner.ID == p.Me.ID && !d.Offered {
		v.held = max(v.held, d.Number)
	}
	return nil
}

// hold confirms that this host is the owner. It takes back any offer, and takes
// the number that an offer still on its way would need.
func (v *Volume) hold(ctx context.Context, p LocalRecord) error {
	d := p.Ownership
	if d.Offered {
		d.Awaited, d.Ask = store.Host{}, store.Ask{} // who still waits will say so again
	}
	d.Offered, d.Stop = false, store.Stop{}
	return v.add(ctx, p, d)
}

// maxRaces bounds how often a step is repeated because another host came first.
const maxRaces = 8

// amend changes the latest record, unless change declines.
func (v *Volume) amend(ctx context.Context, change func(p LocalRecord, d *store.Ownership) error) (err error) {
	p := v.LocalRecord()
	for range maxRaces {
		d := p.Ownership
		if err := change(p, &d); err != nil || d == p.Ownership {
			return err
		}
		if err = v.add(ctx, p, d); !errors.Is(err, store.ErrTaken) {
			return err
		}
		if p, err = v.Refresh(ctx); err != nil {
			return err
		}
	}
	return store.ErrTaken
}

// save makes the local record durable, with a version to note unless that is zero.
func (v *Volume) save(version uint32) error {
	if err := v.lockRecord(); err != nil {
		return err
	}
	defer v.unlockRecord()
	p := v.LocalRecord()
	if p.Here() { // or the note would make it so
		p.Noted = max(p.Noted, version)
	}
	if err := v.world.Save(p); err != nil {
		return err
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.local.Here() {
		v.local.Noted = p.Noted
	}
	return nil
}

// disown makes a pool that is behind another host, with a stale copy. Under the
// owner's identity it could neither fence the owner nor be fenced.
func (v *Volume) disown() error {
	if err := v.lockRecord(); err != nil {
		return err
	}
	defer v.unlockRecord()
	p := v.LocalRecord()
	if !p.behind() {
		return nil
	}
	p.Original, p.Me.ID = p.Me.ID, store.NewID()
	if err := v.world.Save(p); err != nil {
		return err
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	v.local.Original, v.local.Me, v.held, v.offered = p.Original, p.Me, 0, 0
	return nil
}
