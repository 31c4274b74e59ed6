package control

import (
	"context"
	"io"
	"net/http"
	"path/filepath"
	"strings"
	"testing"

	"vhost-dedup/internal/testkit/assert"
)

func TestAbsentDaemonIsUnreachable(t *testing.T) {
	_, err := NewClient(filepath.Join(t.TempDir(), "s")).Volumes(t.Context())
	assert.Fails(t, err, ErrUnreachable)
}

func TestOlderDaemonIsNamedAsTheCause(t *testing.T) {
	_, err := listen(t, http.NotFoundHandler()).Volumes(t.Context())
	expectError(t, err, "older than this command")
}

func TestStatsOfADaemonWithoutCompressionAreCompleted(t *testing.T) {
	stats, err := listen(t, NewHandler(&fakeService{reply: `{"physical_blocks":3}`})).Stats(t.Context())
	assert.OK(t, err)
	assert.Equal(t, "stored", stats.StoredBytes, 3*BlockSize)
}

func TestResponseIsBounded(t *testing.T) {
	defer func(was int64) { maxResponseBytes = was }(maxResponseBytes)
	maxResponseBytes = 1 << 20
	_, err := listen(t, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		_, _ = io.WriteString(w, strings.Repeat(" ", int(maxResponseBytes)))
		_, _ = io.WriteString(w, "[]")
	})).Volumes(t.Context())
	assert.Fails(t, err, io.EOF)
}

func TestProgressArrivesWhileTheJobRuns(t *testing.T) {
	seen, see := context.WithCancel(t.Context())
	defer see()
	client := listen(t, NewHandler(&fakeService{reply: `{"clean":true}`, job: func(_ context.Context, progress Progress) {
		progress(3, 4)
		<-seen.Done()
	}}))
	found, err := ScrubPool.Watch(t.Context(), client, "", None{}, func(done, total int64) {
		see()
		assert.Equal(t, "progress", [2]int64{done, total}, [2]int64{3, 4})
	})
	assert.OK(t, err)
	assert.True(t, "the result follows", found.Clean)
}

func TestJobEndsWhenItsClientLeaves(t *testing.T) {
	ctx, leave := context.WithCancel(t.Context())
	defer leave()
	service := &fakeService{job: func(ctx context.Context, _ Progress) {
		leave()
		<-ctx.Done()
	}}
	_, err := MoveData.Call(ctx, listen(t, NewHandler(service)), "", Move{})
	assert.Fails(t, err, context.Canceled)
	assert.Eventually(t, "the job ends", func() bool { return service.called() != "" })
}

func TestListsComeBackWhole(t *testing.T) {
	for want, volumes := range map[string]string{"": "[]", "a": `[{"name":"a"}]`, "abc": `[{"name":"a"},{"name":"b"},{"name":"c"}]`} {
		listed, inStats := "", ""
		for _, v := range assert.Must(listen(t, NewHandler(&fakeService{reply: volumes})).Volumes(t.Context())) {
			listed += v.Name
		}
		service := &fakeService{reply: `{"volume_count":9,"volumes":` + volumes + "}"}
		stats := assert.Must(listen(t, NewHandler(service)).StatsWith(t.Context(), StatsOptions{Brief: true}))
		for _, v := range stats.Volumes {
			inStats += v.Name
		}
		assert.Equal(t, "names and the call", [...]string{listed, inStats, service.called()}, [...]string{want, want, "Stats in brief"})
		assert.True(t, "the pool's part is there, and a list", stats.VolumeCount == 9 && stats.Volumes != nil)
	}
}
