package store

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"vhost-dedup/internal/testkit/assert"
)

func TestPullTakesWhatThePoolHasAndVerifiesIt(t *testing.T) {
	b, m, options := newBucket(t), newImage(320).with(0, 320, 1), Options{CacheDir: t.TempDir()}
	v := pushWhole(t, b.host(t), "disk", m)
	pull := func(local pool) int64 {
		s := openLink(t, link{bucket: b}, options)
		defer func() { assert.OK(t, s.Unpin(t.Context(), NewID())) }() // the store is not closed, as if killed
		return cost(s, func() { assert.OK(t, compare(t.Context(), s.NewReader(v, local), m)) }).BytesReceived
	}
	assert.True(t, "the first pull downloads everything once", pull(pool{})/BlockSize/32 == 10)
	assert.True(t, "the second downloads no block", pull(poolOf(m)) < BlockSize)
	liar := poolOf(m)
	for fp := range liar {
		liar[fp]++
	}
	assert.True(t, "lies are downloaded", pull(liar) > 320*BlockSize)
}

func TestRecoverFindsBlocksByFingerprint(t *testing.T) {
	b, m := newBucket(t), newImage(100).with(0, 100, 1)
	s, other := b.host(t), b.host(t)
	v := pushWhole(t, s, "disk", m)
	recovered := func(s *Store) (n int) {
		wanted := append(slices.Collect(maps.Keys(poolOf(m))), Fingerprint{1}, Fingerprint{})
		assert.OK(t, s.Recover(t.Context(), wanted, func(fp Fingerprint, block []byte) {
			assert.Equal(t, "fingerprint", fingerprintOf(block), fp)
			n++
		}))
		return n
	}
	assert.OK(t, other.Forget(t.Context(), v.Ref))
	mustPrune(t, other)
	assert.Equal(t, "blocks after a prune", recovered(s), 0)
	pushWhole(t, other, "again", m.resized(80))
	assert.Equal(t, "blocks that another host sent again", recovered(s), 80)
	assert.Equal(t, "blocks that this one sent", recovered(other), 80)
}

func TestReadersShareDownloadsAndWaitOutOutages(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b, m := newBucket(t), newImage(320).with(0, 320, 1)
		v := pushWhole(t, b.host(t), "disk", m)
		var down atomic.Bool
		var told []bool
		s := openLink(t, link{bucket: b, network: func(_ context.Context, r request) error {
			if time.Sleep(time.Millisecond); down.Load() {
				return errors.New("HTTP 503")
			}
			return r.apply()
		}}, Options{OnOutage: func(cause error) { told = append(told, cause != nil) }})
		r := s.NewReader(v, nil)

		down.Store(true)
		assert.Fails(t, compare(t.Context(), r, m), ErrUnreachable)
		stopped, stop := context.WithCancel(t.Context())
		first := background(func() (bool, error) { return true, compare(stopped, r, m) })
		synctest.Wait()
		var readers sync.WaitGroup
		for range 10 {
			readers.Go(func() {
				if err := compare(t.Context(), r, m); err != nil {
					t.Error(err)
				}
			})
		}
		time.Sleep(time.Second)
		assert.Equal(t, "waiting requests", s.Stats().Waiting, 1)
		stop()
		_, err := first()
		assert.Fails(t, err, context.Canceled)

		down.Store(false)
		readers.Wait()
		assert.True(t, "ten readers download as much as one", s.Stats().BytesReceived < 330*BlockSize)
		if stats := s.Stats(); stats.Outages != 1 || stats.Waiting != 0 {
			t.Errorf("stats: %+v, told: %v", stats, told)
		}
		assert.True(t, "the start and the end were told", slices.Equal(told, []bool{true, false}))
	})
}

func TestLRUStaysWithinItsBudget(t *testing.T) {
	m := newLRU[int](3*(lruOverhead+10), func(int) int { return 10 })
	for key := range 5 {
		m.put(key, key)
		assert.Equal(t, "the value in use", assert.Must(m.get(t.Context(), 0, nil)), 0)
	}
	assert.True(t, "the least recent are gone", m.has(4) && m.has(3) && len(m.entries) == 3)
}
