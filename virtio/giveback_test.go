package virtio

import (
	"math/rand/v2"
	"slices"
	"testing"

	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/memfile"
)

// The driver keeps its ring as full as it can, while the device gives chains back,
// dies, and migrates without its inflight area. Front ends may have no such area, and
// name the used index or the available one.
func TestChainsGivenBackCompleteOnce(t *testing.T) {
	for seed := range uint64(80) {
		random := rand.New(rand.NewPCG(seed, 0))
		d := newDriver(t, 0, uint16(65450+seed))
		tracked, base := seed&1 == 0, []GPA{usedAt, availableAt}[seed>>1&1]+ringIndex
		restart := func() *Queue {
			d.config.Next = d.get(base)
			return d.start()
		}
		arrive := func() *Queue {
			if tracked {
				d.withInflight()
			}
			return restart()
		}
		q := arrive()
		var waiting []uint16
		var popped []*Chain
		takeAny := func() *Chain {
			i := random.IntN(len(popped))
			c := popped[i]
			popped = slices.Delete(popped, i, i+1)
			return c
		}
		complete := func(c *Chain) {
			assert.True(t, "the chain is one that waits", slices.Contains(waiting, c.head))
			waiting = slices.DeleteFunc(waiting, func(head uint16) bool { return head == c.head })
			q.Push(c, 0)
			assert.Must(q.Publish())
		}
		for range 400 {
			switch step := random.IntN(20); {
			case step < 7:
				if head := uint16(random.IntN(ringSize)); !slices.Contains(waiting, head) {
					waiting = append(waiting, head)
					d.offer(head)
				}
			case step < 13:
				if c := new(Chain); q.Pop(c) {
					popped = append(popped, c)
				}
			case step < 15 && len(popped) > 0:
				complete(takeAny())
			case step < 18 && len(popped) > 0:
				q.GiveBack(takeAny())
			case step < 19:
				q, popped = restart(), nil
			default:
				for q.Pause(); len(popped) > 0; {
					q.GiveBack(takeAny())
				}
				assert.Equal(t, "where a drained ring resumes", q.Next(), d.get(usedAt+ringIndex))
				q = arrive()
			}
		}
		q = restart()
		for c := new(Chain); q.Pop(c); {
			complete(c)
		}
		assert.Equal(t, "chains that were lost", len(waiting), 0)
	}
}

func TestGivingBackMarksTheRingDirty(t *testing.T) {
	d := newDriver(t, 0, 0).withInflight()
	log := assert.Must(MapDirtyLog(memfile.New(t, 4096), 0, 4096))
	defer log.Close()
	d.config.Log, d.config.UsedInLog = log, usedAt
	q, c := d.start(), new(Chain)
	d.offer(3)
	assert.True(t, "there is a chain", q.Pop(c))
	clear(log.mapping.data)
	q.GiveBack(c)
	assert.Equal(t, "the marks of the first pages", log.mapping.data[0], 1)
}
