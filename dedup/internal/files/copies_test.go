package files

import (
	"sync"
	"testing"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/pager"
	"vhost-dedup/dedup/internal/space"
	"vhost-dedup/internal/testkit/assert"
)

func TestCopiesLeaveTheLastRoomToTheTables(t *testing.T) {
	disk, f := created(t)
	p := assert.Must(pager.New(new(sync.Mutex), f.Tables, f.Super.Tables, 1, 8))
	defer p.Free()
	p.Copies = pager.NewCopies(p, f.Copies, 0)
	change := func() {
		assert.OK(t, p.Do(func() error {
			defer p.Unhold()
			r, err := p.Hold(pager.Maps, 1)
			if err == nil {
				p.Touch(r).SetWord(0, 1)
			}
			return err
		}))
		assert.OK(t, p.Copies.Write(true))
	}
	change()
	assert.Must(p.Freeze(1).Write())
	change()
	assert.Equal(t, "bytes of copies", disk.Taken(HintPrefix+"pages"), core.BlockSize)
	assert.Must(p.Freeze(2).Write())
	disk.SetRoom(space.HostReserve)
	change()
	assert.Equal(t, "bytes of copies once guests are refused", disk.Taken(HintPrefix+"pages"), 0)
}
