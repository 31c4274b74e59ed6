package store

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"vhost-dedup/internal/store/engine"
)

const ownershipPrefix = "deeds/"

// ErrTaken says that a record's number has gone to another, for good.
var ErrTaken = errors.New("another host has written that ownership record")

// An Ownership record says which host owns a volume that moves between hosts. A name's records
// are numbered from 1, and each is created once by one who has read the one before.
// Only the latest counts. docs/internals/ownership.md says who may write what.
type Ownership struct {
	Number uint32 `json:"number"`
	Serial string `json:"serial"`
	Owner  Host   `json:"owner"`
	Since  uint32 `json:"since"` // the record that made it the owner

	// Version is the owner's latest, and holds the writes before Saved.
	Version Ref       `json:"version,omitzero"`
	Saved   time.Time `json:"saved,omitzero"`
	// Noted is the number of a version that the owner's pool durably knows it has
	// pushed. A pool that does not is an old image of that one.
	Noted uint32 `json:"noted,omitempty"`
	// Filled says that the owner's copy needs the store no more. An earlier release drops it.
	Filled bool `json:"filled,omitempty"`

	// Offered says that the owner does not write, and that Version lacks nothing.
	Offered bool `json:"offered,omitempty"`
	Stop    Stop `json:"stop,omitzero"`    // in an offer, and in the record that takes it
	Seized  bool `json:"seized,omitempty"` // the owner took the volume with no offer
	Ended   bool `json:"ended,omitempty"`  // the volume end-migrations with the owner, and the name is free

	Awaited Host `json:"awaited,omitzero"` // where a QEMU waits to receive the VM
	Ask     Ask  `json:"ask,omitzero"`

	// Needs is for a later release to set. A host drops the fields that it does not
	// know from the next record, and this keeps it from following such a record at all.
	Needs uint32 `json:"needs,omitempty"`
}

// A Host is one copy of a volume, in one pool.
type Host struct {
	ID   ID     `json:"id"`
	Name string `json:"name"` // for operators
}

// A Stop is how a volume was left.
type Stop struct {
	Point        string `json:"point,omitempty"` // at which a VM may go on; empty if none may
	WriteThrough bool   `json:"write_through,omitempty"`
	Unused       bool   `json:"unused,omitempty"` // no VM has the volume
}

// An Ask is a host's request for an offer.
type Ask struct {
	By    ID     `json:"by"`
	Point string `json:"point,omitempty"` // at which its VM starts; empty for a volume that is unused
}

func (d *Ownership) valid() bool {
	texts := []string{d.Serial, d.Owner.Name, d.Awaited.Name, string(d.Awaited.ID), d.Stop.Point, string(d.Ask.By), d.Ask.Point}
	hasVersion := checkName(d.Version.Name) == nil && d.Version.Number > 0 && d.Version.ID.valid()
	return d.Owner.ID.valid() && d.Since > 0 && d.Since <= d.Number && (hasVersion || d.Version == Ref{} && !d.Offered) &&
		!slices.ContainsFunc(texts, func(text string) bool { return !plainText(text) })
}

func ownershipsOf(name string) string { return ownershipPrefix + name + "/" }

// AddOwnership creates a record, or fails with ErrTaken. After any other error the record may
// still come to exist, at any time.
func (s *Store) AddOwnership(ctx context.Context, name string, d Ownership) error {
	if err := checkName(name); err != nil {
		return err
	}
	if !d.valid() {
		return fmt.Errorf("%w: ownership record %d of %s", ErrInvalid, d.Number, name)
	}
	object := numbered(ownershipsOf(name), d.Number)
	err := s.objects.Create(ctx, object, s.sealRecord(object, &d, 0))
	if errors.Is(err, engine.ErrExists) {
		return ErrTaken
	}
	return err
}

func (s *Store) readOwnership(ctx context.Context, object string, d *Ownership) error {
	err := s.readRecord(ctx, object, d)
	if err == nil && d.Needs > 0 {
		return fmt.Errorf("%w: a later release has written %s; upgrade the program", ErrUnknownVersion, object)
	}
	return err
}

// ReadOwnership returns a record that must exist.
func (s *Store) ReadOwnership(ctx context.Context, name string, number uint32) (Ownership, error) {
	if err := checkName(name); err != nil {
		return Ownership{}, err
	}
	var d Ownership
	object := numbered(ownershipsOf(name), number)
	if err := required(object, s.readOwnership(ctx, object, &d)); err != nil {
		return Ownership{}, err
	}
	return d, nil
}

// LatestOwnership returns a name's latest record if that comes after a number, and
// otherwise, in one request, the zero Ownership. It trusts that the next is not missing;
// see Ownership.NextMayBePruned.
func (s *Store) LatestOwnership(ctx context.Context, name string, after uint32) (Ownership, error) {
	if err := checkName(name); err != nil {
		return Ownership{}, err
	}
	var next Ownership
	damage := s.readOwnership(ctx, numbered(ownershipsOf(name), after+1), &next)
	if errors.Is(damage, engine.ErrNotFound) {
		return Ownership{}, nil
	} else if unlessDamage(damage) != nil {
		return Ownership{}, damage
	}
	if last, err := s.lastOwnership(ctx, name, after+1); err != nil || last.Number > 0 {
		return last, err
	}
	return next, damage
}

// ScanOwnership returns a name's latest record, or the zero Ownership, also if some before it
// are missing. A store that has none from a number on, which the caller knows, is damaged.
func (s *Store) ScanOwnership(ctx context.Context, name string, known uint32) (Ownership, error) {
	if err := checkName(name); err != nil {
		return Ownership{}, err
	}
	last, err := s.lastOwnership(ctx, name, max(known, 1)-1)
	if err == nil && last.Number < known {
		err = damaged(numbered(ownershipsOf(name), known), errMissing)
	}
	return last, err
}

// lastOwnership returns the last that is listed after a number, or the zero Ownership.
func (s *Store) lastOwnership(ctx context.Context, name string, after uint32) (last Ownership, err error) {
	later, err := s.objects.List(ctx, ownershipsOf(name), numbered(ownershipsOf(name), after))
	for _, object := range slices.Backward(later) {
		if _, _, ok := parseNumbered(object.Name); ok && err == nil {
			err := required(object.Name, s.readOwnership(ctx, object.Name, &last))
			return last, err
		}
	}
	return Ownership{}, err
}

// LastNumber returns the highest that a name's versions have had, or zero. It looks
// only beyond one that the caller knows.
func (s *Store) LastNumber(ctx context.Context, name string, known uint32) (uint32, error) {
	if err := checkName(name); err != nil {
		return 0, err
	}
	slots, err := s.listSlots(ctx, name, known)
	if len(slots) > 0 {
		known = slots[len(slots)-1].number
	}
	return known, err
}

// ForgetBetween forgets a name's versions from one number on, and before another.
func (s *Store) ForgetBetween(ctx context.Context, name string, from, before uint32) error {
	_, err := s.forget(ctx, name, max(from, 1)-1, func(number uint32) bool { return number < before }, "")
	return err
}
