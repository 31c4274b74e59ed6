package store

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"vhost-dedup/internal/store/engine"
)

const deedsPrefix = "deeds/"

// ErrTaken says that a deed's number has gone to another, for good.
var ErrTaken = errors.New("another host has written that deed")

// A Deed says which host owns a volume that moves between hosts. A name's deeds
// are numbered from 1, and each is created once by one who has read the one before.
// Only the latest counts. docs/migration.md says who may write what.
type Deed struct {
	Number uint32 `json:"number"`
	Serial string `json:"serial"`
	Owner  Host   `json:"owner"`
	Since  uint32 `json:"since"` // the deed that made it the owner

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
	Stop    Stop `json:"stop,omitzero"`    // in an offer, and in the deed that takes it
	Seized  bool `json:"seized,omitempty"` // the owner took the volume with no offer
	Ended   bool `json:"ended,omitempty"`  // the volume stays with the owner, and the name is free

	Awaited Host `json:"awaited,omitzero"` // where a QEMU waits to receive the VM
	Ask     Ask  `json:"ask,omitzero"`

	// Needs is for a later release to set. A host drops the fields that it does not
	// know from the next deed, and this keeps it from following such a deed at all.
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

func (d *Deed) valid() bool {
	texts := []string{d.Serial, d.Owner.Name, d.Awaited.Name, string(d.Awaited.ID), d.Stop.Point, string(d.Ask.By), d.Ask.Point}
	hasVersion := checkName(d.Version.Name) == nil && d.Version.Number > 0 && d.Version.ID.valid()
	return d.Owner.ID.valid() && d.Since > 0 && d.Since <= d.Number && (hasVersion || d.Version == Ref{} && !d.Offered) &&
		!slices.ContainsFunc(texts, func(text string) bool { return !plainText(text) })
}

func deedsOf(name string) string { return deedsPrefix + name + "/" }

// AddDeed creates a deed, or fails with ErrTaken. After any other error the deed may
// still come to exist, at any time.
func (s *Store) AddDeed(ctx context.Context, name string, d Deed) error {
	if err := checkName(name); err != nil {
		return err
	}
	if !d.valid() {
		return fmt.Errorf("%w: deed %d of %s", ErrInvalid, d.Number, name)
	}
	object := numbered(deedsOf(name), d.Number)
	err := s.objects.Create(ctx, object, s.sealRecord(object, &d, 0))
	if errors.Is(err, engine.ErrExists) {
		return ErrTaken
	}
	return err
}

func (s *Store) readDeed(ctx context.Context, object string, d *Deed) error {
	err := s.readRecord(ctx, object, d)
	if err == nil && d.Needs > 0 {
		return fmt.Errorf("%w: a later release has written %s; upgrade the program", ErrUnknownVersion, object)
	}
	return err
}

// ReadDeed returns a deed that must exist.
func (s *Store) ReadDeed(ctx context.Context, name string, number uint32) (Deed, error) {
	if err := checkName(name); err != nil {
		return Deed{}, err
	}
	var d Deed
	object := numbered(deedsOf(name), number)
	if err := required(object, s.readDeed(ctx, object, &d)); err != nil {
		return Deed{}, err
	}
	return d, nil
}

// LatestDeed returns a name's latest deed if that comes after a number, and
// otherwise, in one request, the zero Deed. It trusts that the next is not missing;
// see Deed.NextMayBePruned.
func (s *Store) LatestDeed(ctx context.Context, name string, after uint32) (Deed, error) {
	if err := checkName(name); err != nil {
		return Deed{}, err
	}
	var next Deed
	damage := s.readDeed(ctx, numbered(deedsOf(name), after+1), &next)
	if errors.Is(damage, engine.ErrNotFound) {
		return Deed{}, nil
	} else if unlessDamage(damage) != nil {
		return Deed{}, damage
	}
	if last, err := s.lastDeed(ctx, name, after+1); err != nil || last.Number > 0 {
		return last, err
	}
	return next, damage
}

// SurveyDeeds returns a name's latest deed, or the zero Deed, also if some before it
// are missing. A store that has none from a number on, which the caller knows, is damaged.
func (s *Store) SurveyDeeds(ctx context.Context, name string, known uint32) (Deed, error) {
	if err := checkName(name); err != nil {
		return Deed{}, err
	}
	last, err := s.lastDeed(ctx, name, max(known, 1)-1)
	if err == nil && last.Number < known {
		err = damaged(numbered(deedsOf(name), known), errMissing)
	}
	return last, err
}

// lastDeed returns the last that is listed after a number, or the zero Deed.
func (s *Store) lastDeed(ctx context.Context, name string, after uint32) (last Deed, err error) {
	later, err := s.objects.List(ctx, deedsOf(name), numbered(deedsOf(name), after))
	for _, object := range slices.Backward(later) {
		if _, _, ok := parseNumbered(object.Name); ok && err == nil {
			err := required(object.Name, s.readDeed(ctx, object.Name, &last))
			return last, err
		}
	}
	return Deed{}, err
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
	_, err := s.forget(ctx, name, max(from, 1)-1, func(slots []slot) []slot {
		return slices.DeleteFunc(slots, func(at slot) bool { return at.number >= before })
	}, "")
	return err
}
