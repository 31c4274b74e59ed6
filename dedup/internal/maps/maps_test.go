package maps

import (
	stdmaps "maps"
	"math/rand/v2"
	"testing"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/testkit/fakepager"
	"vhost-dedup/internal/testkit/assert"
)

// counts is a Blocks that requires each change to have been prepared.
type counts struct {
	refs     map[core.BlockID]int
	prepared map[core.BlockID]bool
}

func (c counts) PrepareRetain(id core.BlockID) error         { c.prepared[id] = true; return nil }
func (c counts) PrepareRelease(id core.BlockID, _ int) error { return c.PrepareRetain(id) }
func (c counts) Retain(id core.BlockID)                      { c.add(id, 1) }
func (c counts) Release(id core.BlockID, _ bool)             { c.add(id, -1) }

func (c counts) add(id core.BlockID, n int) {
	if !c.prepared[id] {
		panic("not prepared")
	}
	if c.refs[id] += n; c.refs[id] == 0 {
		delete(c.refs, id)
	}
}

type volume struct {
	root  Subtree
	model map[core.LBN]Entry
}

func TestClonesAgreeWithPlainTables(t *testing.T) {
	random, p := rand.New(rand.NewPCG(1, 2)), fakepager.New(t, 8)
	blocks := counts{map[core.BlockID]int{}, map[core.BlockID]bool{}}
	m, volumes := New(p.Pager, blocks, State{}), []*volume{{model: map[core.LBN]Entry{}}}
	somewhere := func() core.LBN {
		return ChildSpan[random.IntN(Height)]*core.LBN(1+random.IntN(2)) + core.LBN(random.IntN(6)) - 1
	}
	unmap := func(v *volume, r core.Span) {
		stdmaps.DeleteFunc(v.model, func(l core.LBN, _ Entry) bool { return l >= r.Lo && l < r.Hi })
		for step := r; !step.Empty(); {
			p.Change(func() (err error) {
				if step, err = m.NextStep(v.root, r); err == nil && !step.Empty() {
					if err = m.PrepareUnmap(v.root, step); err == nil {
						m.Unmap(&v.root, step)
					}
				}
				return err
			})
		}
	}
	for i := range 1500 {
		clear(blocks.prepared)
		switch v, n := volumes[random.IntN(len(volumes))], random.IntN(20); {
		case n == 0:
			clone := &volume{v.root, stdmaps.Clone(v.model)}
			p.Change(func() (err error) {
				if err = m.PrepareShare(v.root.Node); err == nil {
					m.Share(v.root.Node)
				}
				return err
			})
			volumes = append(volumes, clone)
		case n < 3:
			unmap(v, core.Span{Lo: somewhere(), Hi: somewhere()})
		default:
			l, e := somewhere(), Entry(i+1)
			p.Change(func() error {
				_, err := m.PrepareSet(v.root, l)
				if err == nil {
					old := m.Set(&v.root, l, e)
					assert.Equal(t, "what was there", old, v.model[l])
					if blocks.refs[e.Block()]++; old != 0 {
						blocks.prepared[old.Block()] = true
						blocks.Release(old.Block(), false)
					}
				}
				return err
			})
			v.model[l] = e
		}
	}
	for _, v := range volumes {
		assert.Equal(t, "mapped blocks", v.root.Mapped, int64(len(v.model)))
		for l, want := range v.model {
			var got Entry
			p.Change(func() (err error) { got, err = m.Lookup(v.root, l); return err })
			assert.Equal(t, "entry", got, want)
		}
		unmap(v, core.Span{Hi: End})
	}
	assert.Equal(t, "nodes and references left", m.InUse+int64(len(blocks.refs)), 0)
}
