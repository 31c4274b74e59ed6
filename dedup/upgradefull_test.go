package dedup

import (
	"testing"

	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/files"
	"vhost-dedup/dedup/internal/ledger"
	"vhost-dedup/dedup/internal/pager"
	"vhost-dedup/dedup/internal/superblock"
	"vhost-dedup/dedup/internal/testkit/fakedisk"
	"vhost-dedup/internal/testkit/assert"
)

// passForFormat2 is for a killed pool that has all its blocks in the former tables.
func (r *rig) passForFormat2() {
	for _, name := range superblock.Names {
		file, header := assert.Must(r.disk.Open(name, false)), make([]byte, superblock.HeaderSize)
		assert.Must(file.ReadAt(header, 0))
		core.LE.PutUint32(header[16:], 2)
		core.LE.PutUint32(header[32:], core.Checksum(0, header[:32]))
		assert.Must(file.WriteAt(header, 0))
	}
	for _, name := range pager.Names[pager.Entries:] {
		assert.OK(r.t, r.disk.Remove(name))
	}
}

func TestKilledPoolOfFormat2IsUpgradedOnAFullFilesystem(t *testing.T) {
	r := newRig(t, Options{}, func(r *rig) { r.limits.RecentVolumeBytes = ledger.RecentVolumeBytes }, withFormerIDs(2*blocks.RangeIDs))
	const before, after = int(blocks.RangeIDs) - int(blocks.FirstID) - 10, 20
	v := r.create("v")
	write(t, v, 0, distinct(0, before))
	assert.OK(t, r.ledger.Checkpoint())
	write(t, v, int64(before), distinct(before, after)) // only the journal has the second range of IDs
	assert.OK(t, v.Flush())
	r.kill()
	r.passForFormat2()
	r.disk.SetRoom(0)
	r.open()
	assert.OK(t, r.ledger.Checkpoint())
	expect(t, r.volume("v"), int64(before), distinct(before, after))
	discard(t, r.volume("v"), int64(before), after)
	r.close()
}

func TestUpgradeWaitsForRoomBesideADevice(t *testing.T) {
	r := newRig(t, Options{}, func(r *rig) {
		assert.OK(t, assert.Must(r.disk.Open(fakedisk.BlockDevice, true)).Allocate(0, 16<<20))
		f := assert.Must(files.Open(r.disk, files.Options{Create: true, Data: fakedisk.BlockDevice, JournalSize: r.limits.journalSize}))
		assert.OK(t, f.Close())
	}, inFormerTables)
	write(t, r.create("v"), 0, distinct(0, 10))
	r.disk.SetRoom(2 << 20)
	r.finishUpgrade()
	assert.Equal(t, "what is yet to be moved", r.meta().Blocks.Former(), blocks.Former{To: blocks.RangeIDs})
}
