package store

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
)

// Forget removes one version, damaged or not. Its number is never used again,
// and its data stays until a prune finds it unneeded.
func (s *Store) Forget(ctx context.Context, ref Ref) error {
	if ref.Number == 0 {
		return fmt.Errorf("%w: say which version of %.80q to forget", ErrInvalid, ref.Name)
	}
	gone, err := s.forget(ctx, ref.Name, 0, func(number uint32) bool { return number == ref.Number }, ref.ID)
	if err == nil && len(gone) == 0 {
		return notFound(ref)
	}
	return err
}

// KeepLast forgets the versions of a name that are older than the newest n sound
// ones of the same volume (see BySource), and returns them. A version is not sound
// if its root cannot be read or a check has marked it. With zero it forgets the
// name. A name without versions is ErrNotFound.
func (s *Store) KeepLast(ctx context.Context, name string, n int) ([]Ref, error) {
	return s.keepLast(ctx, name, n, BySource)
}

// KeepLastOfAll is KeepLast that counts all of a name's versions together.
func (s *Store) KeepLastOfAll(ctx context.Context, name string, n int) ([]Ref, error) {
	return s.keepLast(ctx, name, n, func(all []Version) [][]Version { return [][]Version{all} })
}

func (s *Store) keepLast(ctx context.Context, name string, n int, divide func([]Version) [][]Version) ([]Ref, error) {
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
	expired := expiry(divide(versions), n)
	return s.forget(ctx, name, 0, func(number uint32) bool { return n == 0 || expired(number) }, "")
}

// expiry returns a test for the numbers that keeping the last n lets go. A root
// that cannot be read may be any volume's, so it goes only once each has n later ones.
func expiry(groups [][]Version, n int) (expired func(number uint32) bool) {
	expiredByNumber, beforeAll := map[uint32]bool{}, uint32(0)
	if len(groups) > 0 {
		beforeAll = math.MaxUint32
	}
	for _, group := range groups {
		sound := 0
		for _, v := range slices.Backward(byAge(group)) {
			if expiredByNumber[v.Ref.Number] = sound == n; sound < n && !v.Damaged {
				sound, beforeAll = sound+1, min(beforeAll, v.Ref.Number)
			}
		}
		if sound < n {
			beforeAll = 0
		}
	}
	return func(number uint32) bool {
		isExpired, known := expiredByNumber[number]
		return isExpired || !known && number < beforeAll
	}
}

func (s *Store) forget(ctx context.Context, name string, after uint32, chosen func(number uint32) bool, only ID) (gone []Ref, err error) {
	if err := checkName(name); err != nil {
		return nil, err
	}
	slots, err := s.listSlots(ctx, name, after)
	if err != nil {
		return nil, err
	}
	slots = slices.DeleteFunc(slots, func(at slot) bool { return !chosen(at.number) })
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
		writeTombstone := func() error {
			if r.gapFrom != 0 && errors.Is(r.damage, errMissing) {
				return s.putEmpty(ctx, span{r.gapFrom, r.number}.object(name))
			}
			return s.objects.Put(ctx, r.object(), s.sealRecord(r.object(), &tombstone, tombstoneSize))
		}
		if err := retryWhenFull(ctx, s.deleteTempFiles, writeTombstone); err != nil {
			return gone, err
		}
		gone = append(gone, r.version().Ref)
	}
	return gone, nil
}
