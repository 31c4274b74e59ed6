package pager_test

import (
	"math/rand/v2"
	"testing"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/pager"
	"vhost-dedup/dedup/internal/testkit/fakedisk"
	"vhost-dedup/dedup/internal/testkit/fakepager"
	"vhost-dedup/internal/testkit/assert"
)

func rot(p *fakepager.Pager, t pager.Table, n uint64) { p.Disk.Rot(pager.Names[t], p.Offset(t, n)+100) }

func TestAnyPageOfEntriesIsRebuilt(t *testing.T) {
	const pages = 300
	p, random := fakepager.New(t, 100), rand.New(rand.NewPCG(1, 2))
	var want [pages]uint64
	change := func() {
		n := random.Uint64N(pages)
		want[n] = random.Uint64N(4) * random.Uint64() // some become blank
		setIn(p, pager.Entries, n, want[n])
	}
	for range 20 {
		for range 40 {
			change()
		}
		p.Disk.SetHook(func(call fakedisk.Call, _ string) error {
			if call == fakedisk.Write && p.Pinned() < 90 {
				change()
			}
			return nil
		})
		assert.OK(t, p.Checkpoint())
		p.Disk.SetHook(nil)
		assert.OK(t, p.Checkpoint())
		// Four neighbours are of four stripes.
		first, rotten := random.Uint64N(pages-4), 0
		for n := first; n < first+4; n++ {
			if p.Written(pager.Entries, n) {
				rot(p, pager.Entries, n)
				rotten++
			}
		}
		p.PowerCut()
		p.Rebuilt = func(error) { rotten-- }
		for n := range uint64(pages) {
			assert.Equal(t, "word", assert.Must(getIn(p, pager.Entries, n)), want[n])
		}
		assert.Equal(t, "damaged pages that were not reported", rotten, 0)
	}
}

func TestParityNeverRebuildsOtherContent(t *testing.T) {
	evict := func(p *fakepager.Pager) {
		for n := range uint64(50) {
			assert.Must(getIn(p, pager.Space, n))
		}
	}
	// At the first write of parity, the entries have been written.
	duringCheckpoint := func(p *fakepager.Pager, changed uint64, read func()) {
		setIn(p, pager.Entries, changed, 7)
		evict(p)
		p.Disk.SetHook(func(call fakedisk.Call, name string) error {
			if call == fakedisk.Read && name == pager.Names[pager.Parity] {
				p.Disk.SetHook(nil)
				evict(p)
				read()
			}
			return nil
		})
		assert.OK(t, p.Checkpoint())
	}
	for name, test := range map[string]func(p *fakepager.Pager, read func()){
		"two of a stripe": func(p *fakepager.Pager, read func()) { rot(p, pager.Entries, 4); read() },
		"wrong parity": func(p *fakepager.Pager, read func()) {
			setIn(p, pager.Parity, 0, 99)
			read()
		},
		"parity that was made without it": func(p *fakepager.Pager, read func()) {
			rot(p, pager.Entries, 0)
			rot(p, pager.Parity, 0)
			evict(p)
			setIn(p, pager.Entries, 4, 7)
			assert.OK(t, p.Checkpoint())
			rot(p, pager.Entries, 0) // the read rots it again
			read()
		},
		"it is newer than the parity": func(p *fakepager.Pager, read func()) { duringCheckpoint(p, 0, read) },
	} {
		t.Run(name, func(t *testing.T) {
			p, reads := fakepager.New(t, 8), 0
			setIn(p, pager.Entries, 0, 1)
			setIn(p, pager.Entries, 4, 2)
			assert.OK(t, p.Checkpoint())
			test(p, func() {
				rot(p, pager.Entries, 0)
				evict(p)
				_, err := getIn(p, pager.Entries, 0)
				assert.Fails(t, err, core.ErrMetadataDamaged)
				reads++
			})
			assert.Equal(t, "reads", reads, 1)
		})
	}
}
