package store

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sync/errgroup"

	"vhost-dedup/internal/store/engine"
)

// A receipt, latest/NAME/NUMBER, says by its name alone that a slot was taken.
// Without one, nothing would show that a name's last slots are lost.
const receiptsPrefix = "latest/"

func receiptsOf(name string) string { return receiptsPrefix + name + "/" }

// A span is the slots of a name from first to last.
type span struct{ first, last uint32 }

// object is the name that stands for a span of retired slots. It sorts as the
// last of them, so that a listing from within the span shows it.
func (s span) object(name string) string {
	return fmt.Sprintf("%s-%010d", numbered(slotsOf(name), s.last), s.first)
}

// parseSpan takes the name of a slot as a span of one.
func parseSpan(name, object string) (s span, isRetired, ok bool) {
	last, first, isRetired := strings.Cut(strings.TrimPrefix(object, slotsOf(name)), "-")
	prefix, number, ok := parseNumbered(slotsOf(name) + last)
	if s = (span{number, number}); !ok || prefix != slotsOf(name) || !isRetired {
		return s, false, ok && prefix == slotsOf(name)
	}
	from, err := strconv.ParseUint(first, 10, 31)
	s.first = uint32(from)
	return s, true, err == nil && s.first > 0 && s.first <= s.last && s.object(name) == object
}

// A history is what listings show of one name, after some number.
type history struct {
	name     string
	slots    []slot   // ascending, without the retired ones, and with those that were not listed
	retired  []span   // ascending; none lies within another
	covered  []string // objects that lie within a retired span, and so mean nothing
	receipts []uint32 // ascending
	last     uint32   // the highest number that is known to be taken
	unlisted int
}

func (h *history) isRetired(number uint32) bool {
	return slices.ContainsFunc(h.retired, func(s span) bool { return s.first <= number && number <= s.last })
}

// readHistory takes one round trip, unless slots seem to be missing.
func (s *Store) readHistory(ctx context.Context, name string, after uint32) (h history, err error) {
	// A listing can miss both the slots that a prune retires and their span.
	for range 3 {
		var listed, receipts []engine.Object
		group, ctx := errgroup.WithContext(ctx)
		group.Go(func() (err error) {
			listed, err = s.objects.List(ctx, slotsOf(name), slot{name: name, number: after}.object())
			return err
		})
		group.Go(func() (err error) {
			receipts, err = s.objects.List(ctx, receiptsOf(name), "")
			return err
		})
		if err := group.Wait(); err != nil {
			return history{}, err
		}
		if h = parseHistory(name, after, listed, receipts); h.unlisted == 0 {
			break
		}
	}
	return h, nil
}

// parseHistory adds the slots that a listing skipped, since numbers are taken in
// turn: they are new, or missing.
func parseHistory(name string, after uint32, listed, receipts []engine.Object) history {
	h := history{name: name, last: after}
	type entry struct {
		span
		engine.Object
		isRetired bool
	}
	var entries []entry
	for _, object := range listed {
		if s, isRetired, ok := parseSpan(name, object.Name); ok && s.last > after {
			entries = append(entries, entry{s, object, isRetired})
		}
	}
	// A span comes before all that it covers.
	slices.SortFunc(entries, func(a, b entry) int {
		if a.first != b.first {
			return int(a.first) - int(b.first)
		}
		return strings.Compare(b.Name, a.Name)
	})
	for _, e := range entries {
		if e.last <= h.last {
			h.covered = append(h.covered, e.Name)
			continue
		}
		h.skipTo(e.first - 1)
		if h.last = e.last; e.isRetired {
			h.retired = append(h.retired, e.span)
		} else {
			h.slots = append(h.slots, slot{name: name, number: e.last, size: e.Size})
		}
	}
	for _, object := range receipts {
		if prefix, number, ok := parseNumbered(object.Name); ok && prefix == receiptsOf(name) {
			h.receipts = append(h.receipts, number)
			h.skipTo(number)
		}
	}
	return h
}

// skipTo adds the slots up to a number that is known to be taken.
func (h *history) skipTo(number uint32) {
	if number <= h.last {
		return
	}
	if h.unlisted += int(number - h.last); h.unlisted > maxUnlisted {
		h.slots, h.last = append(h.slots, slot{name: h.name, number: number, size: unlisted, gapFrom: h.last + 1}), number
	}
	for ; h.last < number; h.last++ {
		h.slots = append(h.slots, slot{name: h.name, number: h.last + 1, size: unlisted})
	}
}

// wholeHistory is readHistory, with the last slot that this pool has taken.
func (s *Store) wholeHistory(ctx context.Context, name string, after uint32) (history, error) {
	own := s.receipts.last(name) // first, so that the listing is the later
	h, err := s.readHistory(ctx, name, after)
	if err == nil {
		h.skipTo(own)
	}
	return h, err
}

// listSlots returns the slots of a name after a number, but for the retired ones.
func (s *Store) listSlots(ctx context.Context, name string, after uint32) ([]slot, error) {
	h, err := s.wholeHistory(ctx, name, after)
	return h.slots, err
}

// eachHistory visits all names in order, a few at a time, so that no listing and
// no memory grows with the whole store's past.
func (s *Store) eachHistory(ctx context.Context, visit func([]history) error) error {
	names := s.receipts.names()
	for _, prefix := range []string{versionsPrefix, receiptsPrefix} {
		folders, err := s.objects.Folders(ctx, prefix)
		if err != nil {
			return err
		}
		names = append(names, folders...)
	}
	names = slices.DeleteFunc(names, func(name string) bool { return checkName(name) != nil })
	slices.Sort(names)
	for some := range slices.Chunk(slices.Compact(names), fanOut/2) {
		histories := make([]history, len(some))
		err := each(ctx, len(some), some, func(ctx context.Context, i int, name string) (err error) {
			histories[i], err = s.wholeHistory(ctx, name, 0)
			return err
		})
		if err == nil {
			err = visit(histories)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// slotsIn returns the wanted slots of some histories.
func slotsIn(histories []history, wanted func(slot) bool) (slots []slot) {
	for _, h := range histories {
		for _, at := range h.slots {
			if wanted(at) {
				slots = append(slots, at)
			}
		}
	}
	return slots
}

// addReceipt notes that a slot is taken. Of the earlier receipts it leaves the
// last, which serves if this one does not arrive.
func (s *Store) addReceipt(ctx context.Context, name string, number uint32, earlier []uint32) error {
	var group errgroup.Group
	for _, old := range earlier[:max(len(earlier)-1, 0)] {
		group.Go(func() error {
			_ = s.objects.Delete(ctx, numbered(receiptsOf(name), old)) // the next push tries again
			return nil
		})
	}
	group.Go(func() error { return s.putEmpty(ctx, numbered(receiptsOf(name), number)) })
	return group.Wait()
}
