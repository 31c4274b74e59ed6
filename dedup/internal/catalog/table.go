package catalog

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"vhost-dedup/dedup/internal/core"
)

// On the disk, a volume is in a page of the table, or among the recent ones in the
// superblock, which count before the table's. A change only makes the volume recent,
// so it needs no page and no space, and cannot fail. Store moves recent volumes to the
// table when there are many; until that succeeds, checkpoints go on without it.
//
// Invariant: a volume that is not recent is in the table as it is now, and no volume
// is in two pages.

// Table is where the pages are kept. A page's content comes only from memory.
type Table interface {
	End() uint64
	Read(n uint64) (body []byte, err error)
	Write(n uint64, body []byte) error
	Reserve(n uint64) error
}

// State is what the superblock keeps. Before format 3, all volumes were recent.
type State struct {
	Next    core.VolumeID   `json:"next_volume"`
	Volumes []Volume        `json:"volumes"`                   // the recent ones
	Dropped []core.VolumeID `json:"dropped_volumes,omitempty"` // that the table still has

	// These are as in Catalog.
	Incomplete bool  `json:"volumes_lost,omitempty"`
	SoleLosses Spans `json:"sole_losses,omitempty"`
}

// VolumesValid checks what can be checked without the table.
func (s *State) VolumesValid() bool {
	return s.Next > 0 && !slices.ContainsFunc(s.Volumes, func(v Volume) bool { return !v.Valid() })
}

// stored is how a volume stands to the table.
type stored struct {
	home   uint32 // its page and one more, or zero
	weight uint32 // about its bytes in the superblock; zero unless it is recent
}

const droppedWeight = 12

// weigh allows for the keys and numbers of JSON.
func (v *Volume) weigh() uint32 { return uint32(v.recordBytes()) + 150 }

type page struct {
	volumes []core.VolumeID // with those that were dropped since it was written
	used    int32           // bytes
	stale   bool
}

// placement is all that the catalog knows of the table.
type placement struct {
	table    Table
	pages    []page
	recent   map[core.VolumeID]*Volume // nil for one that is dropped
	homeless idSet

	recentBytes int64
	// Work is about the bytes that Add, Change and Remove have added to the superblock.
	Work int64
}

// Load returns the catalog of a checkpoint.
func Load(state State, table Table) (*Catalog, error) {
	c := &Catalog{volumes: map[core.VolumeID]*Volume{}, next: state.Next, Incomplete: state.Incomplete, SoleLosses: state.SoleLosses}
	c.placement = placement{table: table, pages: make([]page, table.End()), recent: map[core.VolumeID]*Volume{}}
	for n := range uint64(len(c.pages)) {
		if err := c.loadPage(n); err != nil {
			return nil, fmt.Errorf("its list of volumes: %w", err)
		}
	}
	for _, id := range state.Dropped {
		if v := c.volumes[id]; v != nil {
			c.noteDropped(v)
			delete(c.volumes, id)
		}
	}
	for _, v := range state.Volumes {
		if v.stored = (stored{}); c.volumes[v.ID] != nil {
			v.stored = c.volumes[v.ID].stored
		}
		c.volumes[v.ID] = &v
		c.noteRecent(&v)
	}
	c.order, c.indexes = slices.Sorted(maps.Keys(c.volumes)), newIndexes(len(c.volumes))
	for v := range c.After(0) {
		if c.Incomplete {
			c.cutLostLinks(v)
		}
		if v.ID >= c.next || v.Flags&Dying == 0 && c.named[v.Name] != nil || !c.linksValid(v) {
			return nil, fmt.Errorf("%w list of volumes: volume %d cannot be; restore the pool from a backup", core.ErrDamaged, v.ID)
		}
		c.index(v)
	}
	return c, nil
}

func (c *Catalog) loadPage(n uint64) error {
	body, err := c.table.Read(n)
	if errors.Is(err, core.ErrDamaged) {
		c.Incomplete, c.LostPages = true, append(c.LostPages, n)
		return nil
	}
	if err != nil {
		return err
	}
	volumes, ok := decodePage(body)
	p := &c.pages[n]
	for _, v := range volumes {
		ok = ok && c.volumes[v.ID] == nil
		c.volumes[v.ID], v.home = v, uint32(n)+1
		p.volumes, p.used = append(p.volumes, v.ID), p.used+int32(v.recordBytes())
	}
	if !ok {
		return fmt.Errorf("%w page %d; restore the pool from a backup", core.ErrDamaged, n)
	}
	return nil
}

// State returns a copy of what the table lacks.
func (c *Catalog) State() State {
	state := State{Next: c.next, Incomplete: c.Incomplete, SoleLosses: c.SoleLosses}
	for _, id := range slices.Sorted(maps.Keys(c.recent)) {
		if v := c.recent[id]; v != nil {
			state.Volumes = append(state.Volumes, *v)
		} else {
			state.Dropped = append(state.Dropped, id)
		}
	}
	return state
}

// RecentBytes is about the size of State in the superblock.
func (c *Catalog) RecentBytes() int64 { return c.recentBytes }

// noteRecent returns what the superblock grows by.
func (c *Catalog) noteRecent(v *Volume) int64 {
	grown := int64(v.weigh()) - int64(v.weight)
	c.recent[v.ID], v.weight = v, v.weigh()
	if c.recentBytes += grown; v.home == 0 {
		c.homeless = c.homeless.with(v.ID, true)
	} else {
		c.pages[v.home-1].stale = true
	}
	return grown
}

func (c *Catalog) noteStored(v *Volume) {
	c.recentBytes -= int64(v.weight)
	delete(c.recent, v.ID)
	v.weight = 0
}

func (c *Catalog) noteDropped(v *Volume) {
	if c.noteStored(v); v.home == 0 {
		c.homeless = c.homeless.with(v.ID, false)
		return
	}
	c.recent[v.ID], c.pages[v.home-1].stale = nil, true
	c.recentBytes += droppedWeight
}

// Reserve sets space aside in the table for all recent volumes.
func (c *Catalog) Reserve() error {
	// Of two pages that are filled in turn, one is at least half full.
	for n := range 2*c.recentBytes/pageBytes + 2 {
		if err := c.table.Reserve(uint64(len(c.pages)) + uint64(n)); err != nil {
			return err
		}
	}
	return nil
}

// NextToStore returns the first page from one on that is stale, or that has room
// for a volume which has none.
func (c *Catalog) NextToStore(from uint64) (n uint64, found bool) {
	need := pageBytes + 1
	if len(c.homeless) > 0 {
		need = c.volumes[c.homeless[0]].recordBytes()
	}
	for n = from; n < uint64(len(c.pages)); n++ {
		if p := &c.pages[n]; p.stale || int(p.used)+need <= pageBytes {
			return n, true
		}
	}
	return n, len(c.homeless) > 0 && n == uint64(len(c.pages))
}

// Store writes a page, which may be the next new one, or changes nothing. Volumes
// that have outgrown it are left without one, and those that had none fill it up.
func (c *Catalog) Store(n uint64) error {
	var former page
	if n < uint64(len(c.pages)) {
		former = c.pages[n]
	}
	var now page
	body := make([]byte, 0, pageBytes)
	take := func(v *Volume) bool {
		fits := v != nil && len(body)+v.recordBytes() <= pageBytes
		if fits {
			body, now.volumes = v.appendRecord(body), append(now.volumes, v.ID)
		}
		return fits
	}
	var left []core.VolumeID
	for _, id := range former.volumes {
		if !take(c.volumes[id]) {
			left = append(left, id)
		}
	}
	housed := 0
	for housed < len(c.homeless) && take(c.volumes[c.homeless[housed]]) {
		housed++
	}
	if err := c.table.Write(n, body); err != nil {
		return err
	}

	now.used, c.homeless = int32(len(body)), c.homeless[housed:]
	c.pages = core.Extend(c.pages, n)
	c.pages[n] = now
	for _, id := range now.volumes {
		c.volumes[id].home = uint32(n) + 1
		c.noteStored(c.volumes[id])
	}
	for _, id := range left {
		if v := c.volumes[id]; v != nil {
			v.home = 0
			c.noteRecent(v)
		} else {
			delete(c.recent, id)
			c.recentBytes -= droppedWeight
		}
	}
	return nil
}
