package pager_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"testing"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/pager"
	"vhost-dedup/dedup/internal/testkit/fakedisk"
	"vhost-dedup/dedup/internal/testkit/fakepager"
	"vhost-dedup/internal/testkit/assert"
)

func rot(p *fakepager.Pager, t pager.Table, n uint64) { p.Disk.Rot(pager.Names[t], p.Offset(t, n)+100) }

func evict(p *fakepager.Pager) {
	for n := range uint64(3 * p.Budget()) {
		assert.Must(getIn(p, pager.Locations, n))
	}
}

// Pages go bad, and are read, at any point of a checkpoint, while others change.
func TestAnyPageIsRebuiltAtAnyTime(t *testing.T) {
	const pages = 300
	for _, table := range []pager.Table{pager.Entries, pager.Maps, pager.Space} {
		p, random := fakepager.New(t, 100), rand.New(rand.NewPCG(1, uint64(table)))
		var want [pages]uint64
		change := func() {
			n := random.Uint64N(pages)
			want[n] = random.Uint64N(4) * random.Uint64() // some become blank
			setIn(p, table, n, want[n])
		}
		rebuilt := 0
		p.Rebuilt = func(error) { rebuilt++ }
		// Four neighbours are of four stripes.
		rotAndRead := func() {
			first := random.Uint64N(pages - 4)
			evict(p)
			for n := first; n < first+4; n++ {
				if p.Written(table, n) && p.Peek(table, n) == nil {
					rot(p, table, n)
				}
			}
			for n := first; n < first+4; n++ {
				assert.Equal(t, "word", assert.Must(getIn(p, table, n)), want[n])
			}
		}
		for range 3 {
			for range 30 {
				change()
			}
			within := false
			p.Disk.SetHook(func(call fakedisk.Call, _ string) error {
				if call == fakedisk.Write && !within && p.Pinned() < 70 {
					within = true
					change()
					rotAndRead()
					within = false
				}
				return nil
			})
			assert.OK(t, p.Checkpoint())
			p.Disk.SetHook(nil)
			assert.OK(t, p.Checkpoint())
		}
		assert.True(t, "many were rebuilt", rebuilt > 10)
		p.PowerCut()
		assert.Equal(t, "wrong parity", len(p.VerifyParity(table, 0))+len(p.VerifyParity(table, pager.VerifyPages)), 0)
		for n := range uint64(pages) {
			assert.Equal(t, "word", assert.Must(getIn(p, table, n)), want[n])
		}
	}
}

// twoOfAStripe has written pages 0 and 4 of the entries.
func twoOfAStripe(t *testing.T) *fakepager.Pager {
	p := fakepager.New(t, 8)
	setIn(p, pager.Entries, 0, 1)
	setIn(p, pager.Entries, 4, 2)
	assert.OK(t, p.Checkpoint())
	evict(p)
	return p
}

func TestPageIsRebuiltBesideOneThatChangedSinceItWasFrozen(t *testing.T) {
	p := twoOfAStripe(t)
	setIn(p, pager.Entries, 4, 7)
	p.Freeze(2)
	setIn(p, pager.Entries, 4, 8)
	rot(p, pager.Entries, 0)
	assert.Equal(t, "word", assert.Must(getIn(p, pager.Entries, 0)), 1)
}

func TestRebuildThatCheckpointsOvertakeBeginsAgain(t *testing.T) {
	p := twoOfAStripe(t)
	rot(p, pager.Entries, 0)
	p.Disk.SetHook(func(call fakedisk.Call, name string) error {
		if call != fakedisk.Read || name != pager.Names[pager.Entries] {
			return nil
		}
		if p.Peek(pager.Parity, 0) != nil { // so this is the read of the other page
			p.Disk.SetHook(nil)
			for word := range uint64(2) {
				setIn(p, pager.Entries, 4, 7+word)
				assert.OK(t, p.Checkpoint())
			}
		}
		return nil
	})
	assert.Equal(t, "words", [...]uint64{assert.Must(getIn(p, pager.Entries, 0)), assert.Must(getIn(p, pager.Entries, 4))}, [...]uint64{1, 8})
}

func TestParityNeverRebuildsOtherContent(t *testing.T) {
	for name, harm := range map[string]func(p *fakepager.Pager){
		"two of a stripe": func(p *fakepager.Pager) { rot(p, pager.Entries, 4) },
		"wrong parity":    func(p *fakepager.Pager) { setIn(p, pager.Parity, 0, 99) },
		"parity that leaves it out": func(p *fakepager.Pager) {
			other := fakepager.New(t, 8)
			setIn(other, pager.Entries, 4, 2)
			assert.OK(t, other.Checkpoint())
			p.Change(func() error { return p.Replace(pager.Parity, 0, other.Peek(pager.Parity, 0)) })
		},
		"parity that was lost with it": func(p *fakepager.Pager) {
			rot(p, pager.Parity, 0)
			setIn(p, pager.Entries, 4, 7)
			assert.OK(t, p.Checkpoint())
			assert.True(t, "the stripe is unprotected", p.Unprotected())
		},
	} {
		t.Run(name, func(t *testing.T) {
			p := twoOfAStripe(t)
			rot(p, pager.Entries, 0)
			harm(p)
			evict(p)
			_, err := getIn(p, pager.Entries, 0)
			assert.Fails(t, err, core.ErrMetadataDamaged)
		})
	}
}

func TestCheckpointGoesOnWithoutTheDirectoryOfItsParity(t *testing.T) {
	p := twoOfAStripe(t)
	rot(p, pager.Directory, uint64(pager.Directory))
	rot(p, pager.DirectoryCopy, uint64(pager.Directory))
	setIn(p, pager.Entries, 4, 7)
	assert.OK(t, p.Checkpoint())
	p.PowerCut()
	assert.True(t, "it is written, and unprotected", assert.Must(getIn(p, pager.Entries, 4)) == 7 && p.Unprotected())
}

func TestCheckpointReadsNoPageForItsParity(t *testing.T) {
	const pages = 4096
	p := coldTable(t, 2048, pages, 1)
	for n := uint64(0); n < pages; n += 5 {
		setIn(p, pager.Packs, n, 7)
	}
	reads := 0
	p.Disk.SetHook(func(call fakedisk.Call, _ string) error {
		if call == fakedisk.Read {
			reads++
		}
		return nil
	})
	assert.OK(t, p.Checkpoint())
	assert.True(t, fmt.Sprintf("%d reads for over 800 pages in 16 bands", reads), reads <= 20)
}

func TestTrimSparesTheParityOfPagesThatHaveSpace(t *testing.T) {
	const far = 30 * pager.VerifyPages
	p := fakepager.New(t, 8)
	p.Change(func() error { return p.Reserve(pager.Maps, far) })
	trim := func(t pager.Table) error { return p.Trim(t, func() int64 { return 0 }) }
	assert.OK(t, trim(pager.Parity))
	assert.True(t, "the page can still be changed", p.Reserved(pager.Maps, far))
	assert.OK(t, errors.Join(trim(pager.Maps), trim(pager.Parity)))
	assert.Equal(t, "pages of parity that have space", p.ReservedPages(pager.Parity), pager.GroupPages)
}
