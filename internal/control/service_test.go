package control

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"iter"
	"net"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"vhost-dedup/internal/extent"
	"vhost-dedup/internal/testkit/assert"
)

// fakeService notes each call, and answers it from reply and err.
type fakeService struct {
	reply string // JSON
	err   error
	job   func(context.Context, Progress) // if set, runs in each long job

	mu    sync.Mutex
	calls []string
}

func (f *fakeService) called() string {
	f.mu.Lock()
	defer f.mu.Unlock()
	return strings.Join(f.calls, "; ")
}

func answer[T any](f *fakeService, method string, args ...any) (result T, err error) {
	for _, arg := range args {
		method += " " + string(assert.Must(json.Marshal(arg)))
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.calls = append(f.calls, method)
	if f.err != nil || f.reply == "" {
		return result, f.err
	}
	err = json.Unmarshal([]byte(f.reply), &result)
	return result, err
}

func (f *fakeService) running(ctx context.Context, progress Progress) *fakeService {
	if f.job != nil {
		f.job(ctx, progress)
	}
	return f
}

func (f *fakeService) Volumes(context.Context) (iter.Seq[Volume], error) {
	volumes, err := answer[[]Volume](f, "Volumes")
	return slices.Values(volumes), err
}

func (f *fakeService) Volume(_ context.Context, name string) (Volume, error) {
	return answer[Volume](f, "Volume", name)
}

func (f *fakeService) Create(_ context.Context, spec Spec) (Volume, error) {
	return answer[Volume](f, "Create", spec)
}

func (f *fakeService) Copy(_ context.Context, specs []Spec) ([]Volume, error) {
	return answer[[]Volume](f, "Copy", specs)
}

func (f *fakeService) Details(ctx context.Context, name string, progress Progress) ([]Details, error) {
	return answer[[]Details](f.running(ctx, progress), "Details", name)
}

func (f *fakeService) Import(_ context.Context, spec Spec, content extent.Source) (Volume, error) {
	var got []string
	if f.err == nil {
		if err := content(collect(&got)); err != nil {
			return Volume{}, err
		}
	}
	return answer[Volume](f, "Import", spec, spec.Image, got)
}

func (f *fakeService) Export(_ context.Context, name string, sink extent.Sink) error {
	if err := someContent(sink); err != nil {
		return err
	}
	_, err := answer[struct{}](f, "Export", name)
	return err
}

func (f *fakeService) Salvage(_ context.Context, name string, sink extent.Sink) (Loss, error) {
	if err := someContent(sink); err != nil {
		return Loss{}, err
	}
	return answer[Loss](f, "Salvage", name)
}

func (f *fakeService) Push(ctx context.Context, name string, to Push, progress Progress) (Pushed, error) {
	return answer[Pushed](f.running(ctx, progress), "Push", name, to)
}

func (f *fakeService) Pull(ctx context.Context, name string, from Pull, progress Progress) (Pulled, error) {
	return answer[Pulled](f.running(ctx, progress), "Pull", name, from)
}

func (f *fakeService) RefreshStore(_ context.Context, access Access) error {
	_, err := answer[struct{}](f, "RefreshStore", access)
	return err
}

func (f *fakeService) Send(ctx context.Context, name string, via MigrationSpec, progress Progress) (Volume, error) {
	return answer[Volume](f.running(ctx, progress), "Send", name, via)
}

func (f *fakeService) Receive(ctx context.Context, name string, via MigrationSpec, progress Progress) (Volume, error) {
	return answer[Volume](f.running(ctx, progress), "Receive", name, via)
}

func (f *fakeService) TakeOver(_ context.Context, name string, force bool) (TakenOver, error) {
	return answer[TakenOver](f, "TakeOver", name, force)
}

func (f *fakeService) EndMigration(_ context.Context, name string, force bool) (MigrationEnded, error) {
	return answer[MigrationEnded](f, "EndMigration", name, force)
}

func (f *fakeService) Update(_ context.Context, name string, change Change) (Volume, error) {
	return answer[Volume](f, "Update", name, change)
}

func (f *fakeService) Rename(_ context.Context, name, to string) (Volume, error) {
	return answer[Volume](f, "Rename", name, to)
}

func (f *fakeService) Rollback(_ context.Context, name string, to Rollback) (Volume, error) {
	return answer[Volume](f, "Rollback", name, to)
}

func (f *fakeService) Delete(_ context.Context, name string, force bool) error {
	_, err := answer[struct{}](f, "Delete", name, force)
	return err
}

func (f *fakeService) Compact(ctx context.Context, name string, progress Progress) (Compaction, error) {
	return answer[Compaction](f.running(ctx, progress), "Compact", name)
}

func (f *fakeService) Scrub(ctx context.Context, progress Progress) (Findings, error) {
	return answer[Findings](f.running(ctx, progress), "Scrub")
}

func (f *fakeService) MoveData(ctx context.Context, move Move, progress Progress) (Moved, error) {
	return answer[Moved](f.running(ctx, progress), "MoveData", move)
}

func (f *fakeService) Stats(_ context.Context, o StatsOptions) (Stats, iter.Seq[VolumeStats], error) {
	stats, err := answer[Stats](f, map[bool]string{false: "Stats", true: "Stats in brief"}[o.Brief])
	volumes := stats.Volumes
	stats.Volumes = nil
	return stats, slices.Values(volumes), err
}

func (f *fakeService) Files(_ context.Context, limit int) ([]File, error) {
	return answer[[]File](f, "Files", limit)
}

func someContent(sink extent.Sink) error { return sink(4096, []byte("data")) }

func collect(extents *[]string) extent.Sink {
	return func(offset int64, data []byte) error {
		*extents = append(*extents, fmt.Sprintf("%s at %d", data, offset))
		return nil
	}
}

// listen serves handler on a socket until the test ends.
func listen(t *testing.T, handler http.Handler) Client {
	t.Helper()
	socket := filepath.Join(t.TempDir(), "s")
	server := &httptest.Server{Listener: assert.Must(net.Listen("unix", socket)), Config: &http.Server{Handler: handler}}
	server.Start()
	t.Cleanup(server.Close)
	return NewClient(socket)
}

// tap sends each request's line and body to requests before it is served.
func tap(handler http.Handler, requests chan<- [2]string) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body := assert.Must(io.ReadAll(r.Body))
		requests <- [2]string{r.Method + " " + r.RequestURI, strings.TrimSuffix(string(body), "\n")}
		r.Body = io.NopCloser(bytes.NewReader(body))
		handler.ServeHTTP(w, r)
	})
}

// request is what another program would send, with no Client.
func request(service Service, line, body string) *httptest.ResponseRecorder {
	method, path, _ := strings.Cut(line, " ")
	response := httptest.NewRecorder()
	NewHandler(service).ServeHTTP(response, httptest.NewRequest(method, path, strings.NewReader(body)))
	return response
}

func expectError(t *testing.T, err error, words string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), words) {
		t.Errorf("got %v, want an error with %q", err, words)
	}
}
