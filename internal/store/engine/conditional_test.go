package engine

import (
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/fakes3"
)

// A rig is a bucket in which the object "taken" is another host's, and a host that
// has a proof from before anything changed.
type rig struct {
	fakes3.Bucket
	*S3
	requests  atomic.Int32
	intercept atomic.Pointer[func(http.ResponseWriter, *http.Request) bool]
}

func newRig(t *testing.T) *rig {
	r := &rig{}
	r.S3 = serve(t, func(w http.ResponseWriter, request *http.Request) {
		r.requests.Add(1)
		if answer := r.intercept.Load(); answer == nil || !(*answer)(w, request) {
			r.ServeHTTP(w, request)
		}
	})
	assert.OK(t, r.create(t.Context(), "taken", "theirs"))
	r.setAge(-time.Hour) // so that no test depends on how long it takes
	return r
}

func (r *rig) setAge(age time.Duration) {
	r.probes.latest.Store(&proof{time.Now().Add(-age), r.probes.latest.Load().versioned})
}

func (r *rig) turnOnVersioningLikeCeph() {
	r.Versioning.Store(true)
	r.IgnoresCondition.Store(true)
}

func (r *rig) on(answer func(http.ResponseWriter, *http.Request) bool) { r.intercept.Store(&answer) }

func (r *rig) create(ctx context.Context, name, content string) error {
	return NewClient(r.S3, nil).Create(ctx, name, []byte(content))
}

func (r *rig) expect(t *testing.T, name, want string) {
	t.Helper()
	buf := make([]byte, 64)
	assert.Equal(t, name, string(buf[:assert.Must(r.Get(t.Context(), name, 0, buf))]), want)
}

func isWriteOf(r *http.Request, name string) bool {
	return r.Method == http.MethodPut && strings.HasSuffix(r.URL.Path, "/"+name)
}

func TestVersioningIsNoticedOnTheVeryWrite(t *testing.T) {
	for name, stays := range map[string]string{"taken": "theirs", "free": "ours"} {
		r := newRig(t)
		r.turnOnVersioningLikeCeph()
		err := r.create(t.Context(), name, "ours")
		assert.Fails(t, err, errVersioning)
		assert.Fails(t, err, ErrWriteRefused)
		r.expect(t, name, stays)

		versions := r.Versions(Probe)
		assert.Fails(t, r.create(t.Context(), "next", "ours"), errVersioning)
		assert.Equal(t, "versions of a later write", r.Versions("next"), 0)
		assert.Equal(t, "versions of the probe", r.Versions(Probe), versions)
	}
}

func TestOldProofIsNotTrusted(t *testing.T) {
	r := newRig(t)
	r.IgnoresCondition.Store(true)
	r.setAge(proofLasts)
	assert.Fails(t, r.create(t.Context(), "taken", "ours"), ErrUnconditional)
	r.expect(t, "taken", "theirs")
	r.IgnoresCondition.Store(false)
	assert.OK(t, r.create(t.Context(), "free", "ours"))
}

func TestWriteThatHidesAnothersIsWithdrawnInAnyCase(t *testing.T) {
	t.Run("lost reply", func(t *testing.T) {
		for _, age := range []time.Duration{-time.Hour, proofLasts} {
			r := newRig(t)
			r.turnOnVersioningLikeCeph()
			r.on(func(w http.ResponseWriter, request *http.Request) bool {
				r.intercept.Store(nil)
				r.ServeHTTP(httptest.NewRecorder(), request)
				r.setAge(age)
				w.WriteHeader(http.StatusBadGateway)
				return true
			})
			assert.Fails(t, r.create(t.Context(), "taken", "ours"), errVersioning)
			r.expect(t, "taken", "theirs")
		}
	})
	t.Run("cancelled", func(t *testing.T) {
		r := newRig(t)
		r.turnOnVersioningLikeCeph()
		ctx, cancel := context.WithCancel(t.Context())
		r.on(func(_ http.ResponseWriter, request *http.Request) bool {
			if isWriteOf(request, Probe) {
				cancel()
			}
			return false
		})
		assert.Fails(t, r.create(ctx, "taken", "ours"), context.Canceled)
		r.expect(t, "taken", "theirs")
	})
	for _, denied := range []string{"versions", "versionId"} {
		t.Run(denied+" denied", func(t *testing.T) {
			r := newRig(t)
			r.turnOnVersioningLikeCeph()
			r.on(func(w http.ResponseWriter, request *http.Request) bool {
				if request.URL.Query().Has(denied) {
					fakes3.Refuse(w, http.StatusForbidden, "AccessDenied", "")
				}
				return request.URL.Query().Has(denied)
			})
			err := r.create(t.Context(), "taken", "ours")
			assert.Fails(t, err, errVersioning)
			if denied == "versions" {
				r.expect(t, "taken", "theirs")
			} else {
				expectWords(t, err, "of taken may hide another host's")
			}
		})
	}
}

func TestVersioningThatEndsDuringAWriteProvesNothing(t *testing.T) {
	r := newRig(t)
	r.turnOnVersioningLikeCeph()
	r.on(func(_ http.ResponseWriter, request *http.Request) bool {
		if isWriteOf(request, Probe) {
			r.Versioning.Store(false)
			r.IgnoresCondition.Store(false)
		}
		return false
	})
	assert.Fails(t, r.create(t.Context(), "taken", "ours"), ErrExists)
	r.expect(t, "taken", "theirs")
}

func TestSoundServerCostsFewProbes(t *testing.T) {
	r := newRig(t)
	cost := func(age time.Duration, name string) int32 {
		r.setAge(age)
		before := r.requests.Load()
		assert.OK(t, r.create(t.Context(), name, "ours"))
		return r.requests.Load() - before
	}
	assert.Equal(t, "requests under a proof", cost(-time.Hour, "a"), 1)
	assert.Equal(t, "requests under an old one", cost(proofLasts, "b"), 2)
	assert.Equal(t, "requests under one that is due for renewal", cost(proofLasts/2, "c"), 2)
	r.Versioning.Store(true)
	assert.Equal(t, "requests that meet versioning", cost(-time.Hour, "d"), 3)
	assert.Equal(t, "requests after that", cost(-time.Hour, "e"), 1)
	assert.Equal(t, "requests under an old proof with versioning", cost(proofLasts, "f"), 2)
	assert.True(t, "a name is taken once", errors.Is(r.create(t.Context(), "taken", "ours"), ErrExists))
}
