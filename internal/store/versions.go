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
func (s *Store) Find(ctx context.Context, ref Ref) (Version, error) {
	if err := checkName(ref.Name); err != nil {
		return Version{}, err
	}
	slots := []slot{{name: ref.Name, number: ref.Number}}
	if ref.Number == 0 {
		var err error
		if slots, err = s.listSlots(ctx, ref.Name, 0); err != nil {
			return Version{}, err
		}
	}
	for i, at := range slices.Backward(slots) {
		// The newest is read whatever its size, lest a cut root pass for a tombstone.
		if i < len(slots)-1 && !at.mayBeLive() {
			continue
		}
		switch r, err := s.readSlot(ctx, at); {
		case err != nil:
			return Version{}, err
		case ref.Number != 0 && errors.Is(r.damage, errMissing):
		case r.damage != nil:
			return Version{}, fmt.Errorf("%s: %w", at.ref(), r.damage)
		case r.record.State == live && (ref.ID == "" || ref.ID == r.record.ID):
			return r.version(), nil
		}
	}
	return Version{}, notFound(ref)
}

// List returns the versions of a name, or of all if it is empty, by name and
// number. If some cannot be read, it returns the rest and ErrDamaged.
func (s *Store) List(ctx context.Context, name string) ([]Version, error) {
	if err := checkName(name); err != nil && name != "" {
		return nil, err
	}
	slots, err := s.listSlots(ctx, name, 0)
	if err != nil {
		return nil, err
	}
	read, err := s.readSlots(ctx, slots, slot.mayBeLive)
	if err != nil {
		return nil, err
	}
	bad, err := s.readBlacklist(ctx)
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

// Forget removes one version, damaged or not. Its number is never used again,
// and its data stays until a prune finds it unneeded.
func (s *Store) Forget(ctx context.Context, ref Ref) error {
	if ref.Number == 0 {
		return fmt.Errorf("%w: say which version of %.80q to forget", ErrInvalid, ref.Name)
	}
	gone, err := s.forget(ctx, ref.Name, ref.Number-1, func(slots []slot) []slot { return slots[:min(len(slots), 1)] }, ref.ID)
	if err == nil && len(gone) == 0 {
		return notFound(ref)
	}
	return err
}

// KeepLast forgets the versions of a name that are older than its newest n sound
// ones, and returns them. A version is not sound if its root cannot be read or a
// check has marked it. With zero it forgets the name. A name without versions is
// ErrNotFound.
func (s *Store) KeepLast(ctx context.Context, name string, n int) ([]Ref, error) {
	if n < 0 {
		return nil, fmt.Errorf("%w: cannot keep %d versions", ErrInvalid, n)
	}
	if err := checkName(name); err != nil {
		return nil, err
	}
	versions, err := s.List(ctx, name)
	switch {
	case unlessDamage(err) != nil:
		return nil, err
	case err == nil && len(versions) == 0:
		return nil, notFound(Ref{Name: name})
	}
	if versions = slices.DeleteFunc(versions, func(v Version) bool { return v.Damaged }); n > len(versions) {
		return nil, nil
	}
	return s.forget(ctx, name, 0, func(slots []slot) []slot {
		return slices.DeleteFunc(slots, func(at slot) bool { return n > 0 && at.number >= versions[len(versions)-n].Ref.Number })
	}, "")
}

func (s *Store) forget(ctx context.Context, name string, after uint32, choose func([]slot) []slot, only ID) (gone []Ref, err error) {
	if err := checkName(name); err != nil {
		return nil, err
	}
	slots, err := s.listSlots(ctx, name, after)
	if err != nil {
		return nil, err
	}
	slots = choose(slots)
	read, err := s.readSlots(ctx, slots, func(at slot) bool { return len(slots) == 1 || at.mayBeLive() })
	if err != nil {
		return nil, err
	}
	for _, r := range read {
		// A prune under way may need the tree: see markNewVersions.
		tombstone := slotRecord{State: forgotten, ID: r.record.ID, Tree: r.record.Tree}
		if r.damage != nil {
			tombstone.State = lost
		} else if r.record.State != live || only != "" && only != r.record.ID {
			continue
		}
		bury := func() error {
			return s.objects.Put(ctx, r.object(), s.sealRecord(r.object(), &tombstone, tombstoneSize))
		}
		if err := withRoom(ctx, s.dropDrafts, bury); err != nil {
			return gone, err
		}
		gone = append(gone, r.version().Ref)
	}
	return gone, nil
}
