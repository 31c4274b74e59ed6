package compact

import (
	"slices"
	"testing"
	"time"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/internal/testkit/assert"
)

func newCompactor() *Compactor { return &Compactor{zones: zoneTable{byID: map[zoneID]*zone{}}} }

// run steps until nothing is due.
func (t *zoneTable) run(now time.Time) (steps int, taken []zoneID) {
	visible := func(core.VolumeID) (gone, hidden bool) { return false, false }
	for t.step(now, visible, func(id zoneID, _ bool) { taken = append(taken, id) }) {
		steps++
	}
	return steps, taken
}

func TestZonesThatWaitCostNothing(t *testing.T) {
	c, now := newCompactor(), time.Now()
	for i := range core.LBN(maxZones) {
		c.NoteWrite(nil, 1, i*ZoneBlocks)
	}
	c.zones.run(now)
	c.NoteLongRead(nil, 1, 7*ZoneBlocks)
	steps, taken := c.zones.run(now.Add(QuietAfter))
	assert.True(t, "only the zone that was read is looked at", steps == 2 && slices.Equal(taken, []zoneID{zoneOf(1, 7*ZoneBlocks)}))
	_, taken = c.zones.run(now.Add(ColdAfter))
	assert.Equal(t, "zones that have cooled", len(taken), maxZones)
}

func TestLongReadsLeaveRoomForWrites(t *testing.T) {
	c, now := newCompactor(), time.Now()
	for i := range core.LBN(maxZones) {
		c.NoteLongRead(nil, 1, i*ZoneBlocks)
	}
	c.zones.run(now)
	c.NoteWrite(nil, 2, 0)
	c.zones.run(now)
	_, taken := c.zones.run(now.Add(ColdAfter))
	assert.True(t, "the written zone has its turn", slices.Equal(taken, []zoneID{zoneOf(2, 0)}) && len(c.zones.byID) == maxZones)
	c.zones.compacted(zoneOf(2, 0))
	c.zones.run(now.Add(2 * ColdAfter << maxDoubled))
	assert.Equal(t, "zones left", len(c.zones.byID), 0)
}

func TestWriteThatFindsTheTableFullIsRemembered(t *testing.T) {
	c := newCompactor()
	for i := range core.LBN(maxZones + 1) {
		assert.Equal(t, "missed", c.zones.missed, false)
		c.NoteWrite(nil, 1, i*ZoneBlocks)
	}
	assert.Equal(t, "missed", c.zones.missed, true)
}

func TestZoneThatCouldNotBeCompactedComesAgain(t *testing.T) {
	c, now := newCompactor(), time.Now()
	c.NoteWrite(nil, 1, 0)
	c.zones.run(now)
	for _, wait := range []time.Duration{ColdAfter, 2 * ColdAfter << maxDoubled} {
		_, taken := c.zones.run(now.Add(wait))
		assert.Equal(t, "zones taken", len(taken), 1)
	}
}
