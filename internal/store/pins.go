package store

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"vhost-dedup/internal/store/engine"
)

const (
	pinsPrefix   = "pins/"
	copiesPrefix = "copies/" // then the ID of a pin that was made from another; never deleted
)

// A Pin keeps a version readable, forgotten or not, until it is released.
type Pin struct {
	ID      ID
	Holder  string // for operators: which host and volume
	Created time.Time
	Version Version
}

type pinRecord struct {
	Holder  string     `json:"holder"`
	Created time.Time  `json:"created"`
	Name    string     `json:"name"`
	Number  uint32     `json:"number"`
	Root    slotRecord `json:"root"`
}

func (r *pinRecord) valid() bool {
	return plainText(r.Holder) && checkName(r.Name) == nil && r.Number > 0 && r.Root.State == live && r.Root.valid()
}

func (v Version) record() slotRecord {
	return slotRecord{live, v.Ref.ID, v.tree, v.Size, v.SectorSize, v.Settings, v.Created, v.Host, v.Added}
}

func pinObject(id ID) (string, error) {
	if !id.valid() {
		return "", fmt.Errorf("%w: %.80q is not the ID of a pin", ErrInvalid, id)
	}
	return pinsPrefix + string(id), nil
}

// Pin pins v under an ID from NewID, in two requests. Record the ID first: after
// a crash or any error, Unpin it and take a new one. A version that has been
// forgotten meanwhile is ErrNotFound. After ErrWriteRefused, the ID may be tried again.
func (s *Store) Pin(ctx context.Context, id ID, v Version, holder string) error {
	return s.pin(ctx, id, v, holder, func() error { _, err := s.Find(ctx, v.Ref); return err })
}

// CopyPin is Pin for the version of another pin, forgotten or not. If that pin has
// been released meanwhile, it is ErrNotFound.
func (s *Store) CopyPin(ctx context.Context, id ID, from Pin, holder string) error {
	return s.pin(ctx, id, from.Version, holder, func() error {
		if err := s.putEmpty(ctx, copiesPrefix+string(id)); err != nil { // for settledPins
			return err
		}
		_, err := s.FindPin(ctx, from.ID)
		return err
	})
}

// pin writes a pin, and then asks whether what has kept the data until now still does.
func (s *Store) pin(ctx context.Context, id ID, v Version, holder string, stillKept func() error) error {
	object, err := pinObject(id)
	if err != nil {
		return err
	}
	r := pinRecord{holder, time.Now().UTC(), v.Ref.Name, v.Ref.Number, v.record()}
	if !r.valid() {
		return fmt.Errorf("%w: a pin needs a version from the store, and a holder of up to %d printable bytes", ErrInvalid, maxText)
	}
	if err := s.objects.Create(ctx, object, s.sealRecord(object, &r, 0)); err != nil {
		return fmt.Errorf("pin %s: %w", v.Ref, err)
	}
	// A prune reads versions and then pins, so it sees this pin or the version.
	if err = stillKept(); errors.Is(err, ErrNotFound) || errors.Is(err, ErrWriteRefused) {
		_ = s.objects.Delete(ctx, object) // the caller unpins too
	}
	return err
}

// Unpin releases a pin, whoever holds it. It succeeds if there is none, even in a
// store that cannot be written.
func (s *Store) Unpin(ctx context.Context, id ID) error {
	object, err := pinObject(id)
	if err != nil {
		return err
	}
	s.index.Flush() // what was pulled under the pin
	if err = s.objects.Delete(ctx, object); errors.Is(err, ErrWriteRefused) {
		if _, found := s.FindPin(ctx, id); errors.Is(found, ErrNotFound) {
			return nil
		}
	}
	return err
}

// FindPin returns a pin with its version in one request, or ErrNotFound.
func (s *Store) FindPin(ctx context.Context, id ID) (Pin, error) {
	object, err := pinObject(id)
	if err != nil {
		return Pin{}, err
	}
	var r pinRecord
	if err := s.readRecord(ctx, object, &r); errors.Is(err, engine.ErrNotFound) {
		return Pin{}, fmt.Errorf("pin %s: %w", id, ErrNotFound)
	} else if err != nil {
		return Pin{}, err
	}
	return Pin{id, r.Holder, r.Created, r.Root.version(r.Name, r.Number)}, nil
}

// Pins returns all pins. If some cannot be read, it returns the rest and ErrDamaged.
func (s *Store) Pins(ctx context.Context) ([]Pin, error) {
	pins, damage, err := s.readPins(ctx)
	if err != nil {
		return nil, err
	}
	return pins, errors.Join(damage...)
}

// settledPins is Pins for a prune. A pin that is copied and released meanwhile
// can escape a listing together with its copy, so it reads until no copy is new.
func (s *Store) settledPins(ctx context.Context) ([]Pin, error) {
	var pins []Pin
	for known := -1; ; {
		copies, err := s.listIDs(ctx, copiesPrefix)
		if err != nil || len(copies) == known {
			return pins, err
		}
		known = len(copies)
		if pins, err = s.Pins(ctx); err != nil {
			return nil, err
		}
	}
}

func (s *Store) readPins(ctx context.Context) (pins []Pin, damage []error, err error) {
	ids, err := s.listIDs(ctx, pinsPrefix)
	if err != nil {
		return nil, nil, err
	}
	pins, damage = make([]Pin, len(ids)), make([]error, len(ids))
	err = each(ctx, fanOut, ids, func(ctx context.Context, i int, id ID) (err error) {
		if pins[i], err = s.FindPin(ctx, id); errors.Is(err, ErrNotFound) {
			return nil
		}
		damage[i] = err
		return unlessDamage(err)
	})
	return slices.DeleteFunc(pins, func(p Pin) bool { return p.ID == "" }), slices.DeleteFunc(damage, func(err error) bool { return err == nil }), err
}
