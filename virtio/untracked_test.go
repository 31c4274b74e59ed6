package virtio

import (
	"slices"
	"testing"

	"vhost-dedup/internal/testkit/assert"
)

func TestDeathAmidASwapLosesNoChain(t *testing.T) {
	for name, c := range map[string]struct {
		move   func(*Queue, *Chain)
		index  GPA // of the entry that is stored last
		before uint16
	}{
		"pushed":     {func(q *Queue, c *Chain) { q.Push(c, 0) }, 0, 4},
		"given back": {(*Queue).GiveBack, 2, 6},
	} {
		d := newDriver(t, 0, 0)
		d.offer(4, 5, 6, 7)
		q, chains := d.start(), make([]Chain, 3)
		for i := range chains {
			assert.True(t, "there is a chain", q.Pop(&chains[i]))
		}
		c.move(q, &chains[1])
		put(d, availableAt+ringEntries+c.index*availableEntrySize, c.before)

		var heads []uint16
		for q, c := d.start(), new(Chain); q.Pop(c); {
			heads = append(heads, c.head)
		}
		if slices.Sort(heads); !slices.Equal(heads, []uint16{4, 5, 6, 7}) {
			t.Errorf("%s: the successor fetches %v", name, heads)
		}
	}
}
