package store

import (
	"context"
	"errors"
	"fmt"
	"time"

	"vhost-dedup/internal/store/format"
)

// Each number of a name is a slot. It is created once, as a version's root or
// as a fence, and a root is later replaced by its tombstone. The three differ in
// size, so that a listing tells them apart. A prune retires old tombstones: one
// object then stands for a span of them.
const (
	versionsPrefix = "versions/"
	fenceSize      = 512
	tombstoneSize  = 768
	leastRootSize  = 1024
	unlisted       = -1   // the size of a slot that a listing skipped
	maxUnlisted    = 4096 // that are looked for one by one; no listing misses so many new ones
)

type slotState string

const (
	live      slotState = "live"
	forgotten slotState = "forgotten"
	fenced    slotState = "fenced"  // the push of the ID can make no version
	lost      slotState = "lost"    // forgotten when it could no longer be read
	retired   slotState = "retired" // since it was listed; this is never stored
)

type slotRecord struct {
	State      slotState         `json:"state"`
	ID         ID                `json:"id,omitempty"`
	Tree       format.Location   `json:"tree,omitzero"`
	Size       int64             `json:"size,omitempty"`
	SectorSize int               `json:"sector_size,omitempty"`
	Settings   map[string]string `json:"settings,omitempty"`
	Created    time.Time         `json:"created,omitzero"`
	Host       string            `json:"host,omitempty"`
	Added      int64             `json:"added,omitempty"`
}

func (r *slotRecord) valid() bool {
	if r.Tree.Ordinal >= format.MaxOrdinals {
		return false
	}
	switch r.State {
	case live:
		return r.ID.valid() && r.volume().check() == nil && plainText(r.Host) && r.Added >= 0
	case forgotten, fenced:
		return r.ID.valid()
	}
	return r.State == lost
}

func (r *slotRecord) volume() Volume { return Volume{r.Size, r.SectorSize, r.Settings} }

func (r *slotRecord) version(name string, number uint32) Version {
	return Version{Ref{name, number, r.ID}, r.volume(), r.Created, r.Host, r.Added, false, r.Tree}
}

type slot struct {
	name   string
	number uint32
	size   int64
	// gapFrom, if not zero, makes it stand for all from there on, which are missing.
	gapFrom uint32
}

func slotsOf(name string) string { return versionsPrefix + name + "/" }

func (s slot) object() string { return numbered(slotsOf(s.name), s.number) }

func (s slot) ref() Ref { return Ref{Name: s.name, Number: s.number} }

// mayBeLive includes fences: they are few, and look like a root cut to one sector.
func (s slot) mayBeLive() bool { return s.size != tombstoneSize }

func anySlot(slot) bool { return true }

// A readSlot is a slot with its record, or with the damage that hides it.
type readSlot struct {
	slot
	record slotRecord
	damage error
}

func (r readSlot) version() Version { return r.record.version(r.name, r.number) }

func (s *Store) readSlot(ctx context.Context, at slot) (readSlot, error) {
	r := readSlot{slot: at}
	if r.damage = required(at.object(), s.readRecord(ctx, at.object(), &r.record)); r.damage != nil {
		r.record = slotRecord{}
	}
	if at.gapFrom != 0 && errors.Is(r.damage, errMissing) {
		r.damage = damaged(at.object(), fmt.Errorf("%w, and so are all from %d on, or the one object that stood for them", errMissing, at.gapFrom))
	}
	return r, unlessDamage(r.damage)
}

// readSlots reads those of some slots that are wanted.
func (s *Store) readSlots(ctx context.Context, slots []slot, wanted func(slot) bool) ([]readSlot, error) {
	var read []readSlot
	for _, at := range slots {
		if wanted(at) {
			read = append(read, readSlot{slot: at})
		}
	}
	err := each(ctx, fanOut, read, func(ctx context.Context, i int, r readSlot) (err error) {
		read[i], err = s.readSlot(ctx, r.slot)
		return err
	})
	var now history
	for i, r := range read {
		if err != nil || !errors.Is(r.damage, errMissing) {
			continue
		}
		if now.name != r.name {
			now, err = s.readHistory(ctx, r.name, r.number-1)
		}
		if now.isRetired(r.number) {
			read[i].record.State, read[i].damage = retired, nil
		}
	}
	return read, err
}
