package dedup

import (
	"testing"

	"vhost-dedup/internal/testkit/assert"
)

// The two pools give their volumes the same IDs.
func TestVolumeOfAnotherPoolIsRefused(t *testing.T) {
	var live, frozen [2]*Volume
	for i := range live {
		r := newRig(t, Options{})
		live[i] = r.create("v")
		write(t, live[i], 0, distinct(i, 1))
		frozen[i] = assert.Must(r.StageSnapshot("v"))
		write(t, live[i], 0, distinct(10+i, 1))
	}
	for _, to := range []*Volume{frozen[1], nil} {
		_, err := live[0].Rollback(to)
		assert.Fails(t, err, ErrInvalid)
	}
	assert.Fails(t, live[0].SetBase(frozen[1], "ref"), ErrInvalid)
	assert.Fails(t, live[0].SwapBase(frozen[1], "ref"), ErrInvalid)
	assert.Fails(t, frozen[0].Changes(t.Context(), frozen[1], func(Change) error { return nil }), ErrInvalid)
	for i, v := range live {
		expect(t, v, 0, distinct(10+i, 1))
		assert.Equal(t, "base", v.Info().Base, "")
	}
}
