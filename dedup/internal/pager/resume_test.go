package pager_test

import (
	"testing"

	"vhost-dedup/dedup/internal/pager"
	"vhost-dedup/dedup/internal/testkit/fakepager"
	"vhost-dedup/internal/testkit/assert"
)

// A second writing would go to the slot that the last durable checkpoint uses.
func TestResumedCheckpointWritesNoPageTwice(t *testing.T) {
	const node = pager.GroupPages
	for name, meanwhile := range map[string]func(p *fakepager.Pager){
		"the upgrade notes runs": func(p *fakepager.Pager) { setIn(p, pager.Runs, 1, 0) },
		"a scrub repairs the directory": func(p *fakepager.Pager) {
			n := uint64(pager.Maps)
			setIn(p, pager.Directory, n, assert.Must(getIn(p, pager.Directory, n)))
		},
	} {
		t.Run(name, func(t *testing.T) {
			p := fakepager.New(t, 32)
			set(p, node, 1)
			assert.OK(t, p.Checkpoint())
			set(p, node, 2)
			c := p.Freeze(2)
			assert.Must(c.Write()) // and the superblock finds no room
			meanwhile(p)
			assert.Must(c.Write())
			p.PowerCut()
			word, err := get(p, node)
			assert.OK(t, err)
			assert.Equal(t, "word", word, 1)
			_, err = getIn(p, pager.Runs, 1)
			assert.OK(t, err)
		})
	}
}
