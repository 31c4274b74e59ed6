package hdd

import (
	"slices"
	"testing"
	"testing/synctest"
	"time"
)

const (
	mb = 1_000_000
	tb = mb * mb
	us = time.Microsecond
)

func TestCosts(t *testing.T) {
	for name, c := range map[string]struct {
		head, offset, length int64
		want                 time.Duration
		seeks                int64
	}{
		"at the head":          {head: tb, offset: tb, length: 18 * mb, want: 100_000 * us},
		"a short way ahead":    {head: tb, offset: tb + 720_000, length: 180_000, want: 5000 * us},
		"too far to wait for":  {head: tb, offset: tb + 4*mb, length: 180_000, want: (800 + 7 + 4170 + 1000) * us, seeks: 1},
		"just behind":          {head: tb, offset: tb - 1, length: 180_000, want: (800 + 4170 + 1000) * us, seeks: 1},
		"a quarter stroke out": {head: 0, offset: tb, length: 180_000, want: (800 + 3600 + 4170 + 1000) * us, seeks: 1},
		"a whole stroke back":  {head: 4 * tb, offset: 0, length: 180_000, want: (800 + 7200 + 4170 + 1000) * us, seeks: 1},
	} {
		for _, op := range []operation{read, write} {
			m := model{head: c.head, waiting: []*request{{op: op, offset: c.offset, length: c.length}}}
			if _, cost := m.next(); cost.Round(us) != c.want || m.usage.Seeks != c.seeks || m.head != c.offset+c.length {
				t.Errorf("%s: cost %v and %d seeks, ending at %d; want %v and %d", name, cost, m.usage.Seeks, m.head, c.want, c.seeks)
			}
		}
	}
}

func TestNearestAheadGoesNext(t *testing.T) {
	m := model{head: 50}
	for _, offset := range []int64{49, 90, 10, 60, 61, 50, 30} {
		m.waiting = append(m.waiting, &request{offset: offset, length: 2})
	}
	var order []int64
	for len(m.waiting) > 0 {
		r, _ := m.next()
		order = append(order, r.offset)
	}
	// Reading 60 carries the head past 61, which waits for the next sweep.
	if want := []int64{50, 60, 90, 10, 30, 49, 61}; !slices.Equal(order, want) {
		t.Errorf("served %v, want %v", order, want)
	}
}

func TestFlushCostsOnlyAfterWrites(t *testing.T) {
	var m model
	for _, op := range []operation{flush, read, flush, write, write, flush, flush} {
		m.waiting = []*request{{op: op, offset: m.head, length: 18 * mb}}
		m.next()
	}
	want := Usage{Busy: 304_170 * us, Reads: 1, BytesRead: 18 * mb, Writes: 2, BytesWritten: 36 * mb, Flushes: 1}
	if m.usage != want {
		t.Errorf("usage is %+v, want %+v", m.usage, want)
	}
	if since := want.Since(want); since != (Usage{}) || want.Since(since) != want {
		t.Errorf("Since leaves out a field: %+v", want.Since(since))
	}
}

func TestDriveDelaysByTheCostAndLatenessDoesNotAddUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const late = 300 * us
		d := &drive{sleepUntil: func(end time.Time) { time.Sleep(time.Until(end) + late) }}
		start := time.Now()
		var done []<-chan struct{}
		for i := int64(9); i >= 0; i-- { // sent together, and arriving backwards
			done = append(done, d.submit(read, i*180_000, 180_000))
			synctest.Wait()
		}
		<-done[0]
		if took, usage := time.Since(start), d.usage(); took != 10_000*us+late || usage.Busy != 10_000*us {
			t.Errorf("ten reads of 1 ms took %v, and were counted as %+v", took, usage)
		}

		before, start := d.usage(), time.Now()
		d.setUnthrottled(true)
		<-d.submit(write, tb, mb)
		if took := time.Since(start); took != 0 || d.usage() != before {
			t.Errorf("an unthrottled write took %v, and was counted as %+v", took, d.usage().Since(before))
		}
	})
}
