package store

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"vhost-dedup/internal/store/format"
)

// Ref names a version. Those that a Store returns are complete, and are what to
// remember: no other version of any store has the same ID.
type Ref struct {
	Name   string `json:"name"`
	Number uint32 `json:"number,omitempty"` // zero asks for the latest
	ID     ID     `json:"id,omitempty"`     // empty asks for whichever has the number
}

// ParseRef parses NAME or NAME@NUMBER.
func ParseRef(text string) (Ref, error) {
	name, digits, hasNumber := strings.Cut(text, "@")
	number, err := strconv.ParseUint(digits, 10, 31)
	if hasNumber && (err != nil || number == 0) {
		return Ref{}, fmt.Errorf("%w: the version in %.80q must be a number from 1 on", ErrInvalid, text)
	}
	return Ref{Name: name, Number: uint32(number)}, checkName(name)
}

func (r Ref) String() string {
	if r.Number == 0 {
		return r.Name
	}
	return fmt.Sprintf("%s@%d", r.Name, r.Number)
}

func notFound(what fmt.Stringer) error { return fmt.Errorf("%s: %w", what, ErrNotFound) }

// Volume is what a version records beside its content.
type Volume struct {
	Size       int64 // in bytes; the last block is padded with zeros
	SectorSize int   // 512 or 4096
	// Settings are the caller's own: up to 16, of 256 printable bytes each.
	Settings map[string]string
}

const maxSettings = 16

// Blocks counts the volume's blocks.
func (v Volume) Blocks() int64 { return (v.Size + BlockSize - 1) / BlockSize }

func (v Volume) check() error {
	if v.SectorSize != 512 && v.SectorSize != 4096 || v.Size <= 0 || v.Size > MaxSize || v.Size%int64(v.SectorSize) != 0 {
		return fmt.Errorf("%w: a volume of %d bytes in sectors of %d", ErrInvalid, v.Size, v.SectorSize)
	}
	for name, value := range v.Settings {
		if len(v.Settings) > maxSettings || checkName(name) != nil || !plainText(value) {
			return fmt.Errorf("%w: the setting %.80q", ErrInvalid, name)
		}
	}
	return nil
}

// Version is a volume at one moment. Only a Store can make one that reads: to
// keep one across a restart, keep its Ref or its pin's ID.
type Version struct {
	Ref Ref
	Volume
	Created time.Time
	Host    string
	Added   int64 // bytes of the packs that its push sent
	Damaged bool  // a check has marked it; only List tells

	tree format.Location
}

// Find returns a version, or ErrNotFound. With a number it takes one request.
// Without one it returns the latest, which a late push does not displace.
func (s *Store) Find(ctx context.Context, ref Ref) (Version, error) {
	if err := checkName(ref.Name); err != nil {
		return Version{}, err
	}
	if ref.Number == 0 {
		return s.findLatest(ctx, ref)
	}
	switch r, err := s.readSlot(ctx, slot{name: ref.Name, number: ref.Number}); {
	case err != nil:
		return Version{}, err
	case r.damage != nil && !errors.Is(r.damage, errMissing):
		return Version{}, fmt.Errorf("%s: %w", r.ref(), r.damage)
	case r.matches(ref):
		return r.version(), nil
	}
	return Version{}, notFound(ref)
}

func (r readSlot) matches(ref Ref) bool {
	return r.record.State == live && (ref.ID == "" || ref.ID == r.record.ID)
}

func (s *Store) findLatest(ctx context.Context, ref Ref) (Version, error) {
	slots, err := s.listSlots(ctx, ref.Name, 0)
	if err != nil {
		return Version{}, err
	}
	var found []Version // back to the last that was not late
	for i := len(slots) - 1; i >= 0 && (len(found) == 0 || found[0].Late()); i-- {
		// The newest is read whatever its size, lest a cut root pass for a tombstone.
		read, err := s.readSlots(ctx, slots[i:i+1], func(at slot) bool { return i == len(slots)-1 || at.mayBeLive() })
		switch {
		case err != nil:
			return Version{}, err
		case len(read) == 0:
		case read[0].damage != nil:
			return Version{}, fmt.Errorf("%s: %w", read[0].ref(), read[0].damage)
		case read[0].matches(ref):
			found = slices.Insert(found, 0, read[0].version())
		}
	}
	if len(found) == 0 {
		return Version{}, notFound(ref)
	}
	return byAge(found)[len(found)-1], nil
}

// List returns the versions of a name, or of all if it is empty, by name and
// number. If some cannot be read, it returns the rest and ErrDamaged.
func (s *Store) List(ctx context.Context, name string) ([]Version, error) {
	if err := checkName(name); err != nil && name != "" {
		return nil, err
	}
	var read []readSlot
	add := func(slots []slot) error {
		some, err := s.readSlots(ctx, slots, slot.mayBeLive)
		read = append(read, some...)
		return err
	}
	var slots []slot
	var err error
	if name == "" {
		err = s.eachHistory(ctx, func(some []history) error { return add(slotsIn(some, slot.mayBeLive)) })
	} else if slots, err = s.listSlots(ctx, name, 0); err == nil {
		err = add(slots)
	}
	if err != nil {
		return nil, err
	}
	bad, err := s.readDamagedSet(ctx)
	if err != nil {
		return nil, err
	}
	var versions []Version
	for _, r := range read {
		if r.damage != nil {
			err = errors.Join(err, fmt.Errorf("%s: %w", r.ref(), r.damage))
		} else if r.record.State == live {
			v := r.version()
			v.Damaged = bad[string(v.Ref.ID)]
			versions = append(versions, v)
		}
	}
	return versions, err
}
