package control

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"strings"
	"testing"

	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/testkit/assert"
)

// A releasedRoute is one exchange, as it must stay on the wire.
type releasedRoute struct {
	line, body string
	reaches    string // the call that the service gets
	reply      string // some of the result's fields
	maxBytes   int    // of the body
	remedy     string // of a long job, if the daemon goes away
	call       func(context.Context, Client) (any, error)
}

var secret = Access(`{"k":1}`)

var releasedRoutes = []releasedRoute{
	{
		line: "GET /v1/stats", reaches: "Stats", reply: `{"stored_bytes":7}`,
		call: func(ctx context.Context, c Client) (any, error) { return c.Stats(ctx) },
	},
	{
		line: "GET /v1/files?limit=20", reaches: "Files 20", reply: `[{"inode":7}]`,
		call: func(ctx context.Context, c Client) (any, error) { return ListFiles.Call(ctx, c, "", 20) },
	},
	{
		line: "GET /v1/volumes", reaches: "Volumes", reply: `[{"size":7}]`,
		call: func(ctx context.Context, c Client) (any, error) { return c.Volumes(ctx) },
	},
	{
		line: "GET /v1/volumes/a%2Fb%3F", reaches: `Volume "a/b?"`, reply: `{"size":7}`,
		call: func(ctx context.Context, c Client) (any, error) { return c.Volume(ctx, "a/b?") },
	},
	{
		line: "POST /v1/volumes", body: `{"name":"a","size":512}`, maxBytes: 4 << 10,
		reaches: `Create {"name":"a","size":512}`, reply: `{"size":7}`,
		call: func(ctx context.Context, c Client) (any, error) {
			return CreateVolume.Call(ctx, c, "", Spec{Name: "a", Size: 512})
		},
	},
	{
		line: "POST /v1/copies", body: `[{"name":"b","source":"a"}]`, maxBytes: 16 << 10,
		reaches: `Copy [{"name":"b","source":"a"}]`, reply: `[{"size":7}]`,
		call: func(ctx context.Context, c Client) (any, error) {
			return CopyVolumes.Call(ctx, c, "", []Spec{{Name: "b", Source: "a"}})
		},
	},
	{
		line: "PATCH /v1/volumes/a", body: `{"private":false,"iops":0}`, maxBytes: 4 << 10,
		reaches: `Update "a" {"private":false,"iops":0}`, reply: `{"size":7}`,
		call: func(ctx context.Context, c Client) (any, error) {
			return UpdateVolume.Call(ctx, c, "a", Change{Private: new(false), IOPS: new(int64(0))})
		},
	},
	{
		line: "DELETE /v1/volumes/a?force=true", reaches: `Delete "a" true`, reply: `{}`,
		call: func(ctx context.Context, c Client) (any, error) { return DeleteVolume.Call(ctx, c, "a", Options{true}) },
	},
	{
		line: "DELETE /v1/volumes/a?force=false", reaches: `Delete "a" false`, reply: `{}`,
		call: func(ctx context.Context, c Client) (any, error) {
			return DeleteVolume.Call(ctx, c, "a", Options{false})
		},
	},
	{
		line: "POST /v1/volumes/a/rename", body: `{"name":"b"}`, maxBytes: 4 << 10, reaches: `Rename "a" "b"`, reply: `{"size":7}`,
		call: func(ctx context.Context, c Client) (any, error) { return RenameVolume.Call(ctx, c, "a", Rename{"b"}) },
	},
	{
		line: "POST /v1/volumes/a/rollback", body: `{"snapshot":"b"}`, maxBytes: 4 << 10,
		reaches: `Rollback "a" {"snapshot":"b"}`, reply: `{"size":7}`,
		call: func(ctx context.Context, c Client) (any, error) {
			return RollBackVolume.Call(ctx, c, "a", Rollback{Snapshot: "b"})
		},
	},
	{
		line: "GET /v1/details", reaches: `Details ""`, reply: `[{"exclusive_bytes":7}]`, remedy: AskAgain,
		call: func(ctx context.Context, c Client) (any, error) { return GetDetails.Call(ctx, c, "", None{}) },
	},
	{
		line: "GET /v1/volumes/a/details", reaches: `Details "a"`, reply: `[{"exclusive_bytes":7}]`, remedy: AskAgain,
		call: func(ctx context.Context, c Client) (any, error) { return GetDetails.Call(ctx, c, "a", None{}) },
	},
	{
		line: "POST /v1/compact", reaches: `Compact ""`, reply: `{"stored_bytes":7}`, remedy: CompactAgain,
		call: func(ctx context.Context, c Client) (any, error) { return Compact.Call(ctx, c, "", None{}) },
	},
	{
		line: "POST /v1/volumes/a/compact", reaches: `Compact "a"`, reply: `{"stored_bytes":7}`, remedy: CompactAgain,
		call: func(ctx context.Context, c Client) (any, error) { return Compact.Call(ctx, c, "a", None{}) },
	},
	{
		line: "POST /v1/scrub", reaches: "Scrub", reply: `{"blocks":7}`, remedy: ScrubAgain,
		call: func(ctx context.Context, c Client) (any, error) { return ScrubPool.Call(ctx, c, "", None{}) },
	},
	{
		line: "POST /v1/move-data", body: `{"path":"/d"}`, maxBytes: 16 << 10,
		reaches: `MoveData {"path":"/d"}`, reply: `{"bytes_copied":7}`, remedy: MoveAgain,
		call: func(ctx context.Context, c Client) (any, error) { return MoveData.Call(ctx, c, "", Move{Path: "/d"}) },
	},
	{
		line: "PUT /v1/stores", body: `{"access":{"k":1}}`, maxBytes: 2 << 20, reaches: `RefreshStore {"k":1}`, reply: `{}`,
		call: func(ctx context.Context, c Client) (any, error) {
			return RefreshStore.Call(ctx, c, "", Refresh{secret})
		},
	},
	{
		line: "POST /v1/volumes/a/push", body: `{"access":{"k":1}}`, maxBytes: 2 << 20,
		reaches: `Push "a" {"access":{"k":1}}`, reply: `{"bytes_read":7}`, remedy: PushAgain,
		call: func(ctx context.Context, c Client) (any, error) {
			return PushVolume.Call(ctx, c, "a", Push{Access: secret})
		},
	},
	{
		line: "POST /v1/volumes/a/pull", body: `{"access":{"k":1},"version":"b@2"}`, maxBytes: 2 << 20,
		reaches: `Pull "a" {"access":{"k":1},"version":"b@2"}`, reply: `{"lost_bytes":7}`, remedy: AskAgain,
		call: func(ctx context.Context, c Client) (any, error) {
			return PullVolume.Call(ctx, c, "a", Pull{Access: secret, Version: "b@2"})
		},
	},
	{
		line: "POST /v1/volumes/a/send", body: `{"access":{"k":1}}`, maxBytes: 2 << 20,
		reaches: `Send "a" {"access":{"k":1}}`, reply: `{"travels_as":"a"}`, remedy: AskAgain,
		call: func(ctx context.Context, c Client) (any, error) {
			return SendVolume.Call(ctx, c, "a", MigrationSpec{Access: secret})
		},
	},
	{
		line: "POST /v1/volumes/a/receive", body: `{"access":{"k":1}}`, maxBytes: 2 << 20,
		reaches: `Receive "a" {"access":{"k":1}}`, reply: `{"stale":true}`, remedy: AskAgain,
		call: func(ctx context.Context, c Client) (any, error) {
			return ReceiveVolume.Call(ctx, c, "a", MigrationSpec{Access: secret})
		},
	},
	{
		line: "POST /v1/volumes/a/take-over", body: `{"force":true}`, maxBytes: 4 << 10, reaches: `TakeOver "a" true`, reply: `{"kept":"b"}`,
		call: func(ctx context.Context, c Client) (any, error) {
			return TakeOverVolume.Call(ctx, c, "a", Options{true})
		},
	},
	{
		line: "POST /v1/volumes/a/take-over", body: `{}`, maxBytes: 4 << 10, reaches: `TakeOver "a" false`, reply: `{"kept":"b"}`,
		call: func(ctx context.Context, c Client) (any, error) {
			return TakeOverVolume.Call(ctx, c, "a", Options{false})
		},
	},
	{
		line: "POST /v1/volumes/a/stay", body: `{"force":true}`, maxBytes: 4 << 10, reaches: `EndMigration "a" true`, reply: `{"untold":"b"}`,
		call: func(ctx context.Context, c Client) (any, error) { return EndMigration.Call(ctx, c, "a", Options{true}) },
	},
	{
		line: "POST /v1/volumes/a/stay", body: `{}`, maxBytes: 4 << 10, reaches: `EndMigration "a" false`, reply: `{"untold":"b"}`,
		call: func(ctx context.Context, c Client) (any, error) {
			return EndMigration.Call(ctx, c, "a", Options{false})
		},
	},
}

func eachRoute(t *testing.T, test func(*testing.T, releasedRoute)) {
	for _, route := range releasedRoutes {
		t.Run(strings.Fields(route.reaches)[0], func(t *testing.T) { test(t, route) })
	}
}

func (r releasedRoute) expectReply(t *testing.T, text string) {
	t.Helper()
	if !strings.Contains(text, strings.Trim(r.reply, "[{}]")) {
		t.Errorf("the reply %s lacks %s", text, r.reply)
	}
}

func TestClientSendsWhatAReleasedDaemonTakes(t *testing.T) {
	eachRoute(t, func(t *testing.T, route releasedRoute) {
		service, requests := &fakeService{reply: route.reply}, make(chan [2]string, 1)
		result, err := route.call(t.Context(), listen(t, tap(NewHandler(service), requests)))
		assert.OK(t, err)
		assert.Equal(t, "request", <-requests, [2]string{route.line, route.body})
		assert.Equal(t, "call", service.called(), route.reaches)
		route.expectReply(t, string(assert.Must(json.Marshal(result))))
	})
}

func TestLocalClientMakesTheSameCalls(t *testing.T) {
	eachRoute(t, func(t *testing.T, route releasedRoute) {
		service := &fakeService{reply: route.reply}
		result, err := route.call(t.Context(), Local(service))
		assert.OK(t, err)
		assert.Equal(t, "call", service.called(), route.reaches)
		route.expectReply(t, string(assert.Must(json.Marshal(result))))
	})
}

func TestEndMigrationHasAPathOfItsOwnName(t *testing.T) {
	service := new(fakeService)
	assert.Equal(t, "status", request(service, "POST /v1/volumes/a/end-migration", `{"force":true}`).Code, http.StatusOK)
	assert.Equal(t, "call", service.called(), `EndMigration "a" true`)
}

func TestServerAnswersAsAReleasedCommandExpects(t *testing.T) {
	eachRoute(t, func(t *testing.T, route releasedRoute) {
		response := request(&fakeService{reply: route.reply}, route.line, route.body)
		contentType, start := "application/json", route.reply[:1]
		if route.remedy != "" {
			contentType, start = "application/x-ndjson", `{"result":`+start
		}
		assert.Equal(t, "status", response.Code, http.StatusOK)
		assert.Equal(t, "type", response.Header().Get("Content-Type"), contentType)
		assert.Equal(t, "start", response.Body.String()[:len(start)], start)
		route.expectReply(t, response.Body.String())
	})
}

func TestErrorsKeepTheirKindAndText(t *testing.T) {
	statuses := map[fault.Kind]int{"failed": 500, "invalid": 400, "not_found": 404, "conflict": 409, "no_space": 507, "damaged": 422}
	eachRoute(t, func(t *testing.T, route releasedRoute) {
		for kind, status := range statuses {
			service := &fakeService{err: kind.Wrap(errors.New("no"))}
			body := `{"kind":"` + string(kind) + `","message":"no"}`
			if route.remedy != "" {
				status, body = http.StatusOK, `{"failure":`+body+"}"
			}
			response := request(service, route.line, route.body)
			assert.Equal(t, "status", response.Code, status)
			assert.Equal(t, "body", response.Body.String(), body+"\n")
			_, err := route.call(t.Context(), listen(t, NewHandler(service)))
			assert.Equal(t, "kind", fault.KindOf(err), kind)
			assert.Equal(t, "text", err.Error(), "no")
		}
	})
}

func TestRequestsAreBoundedAndStrict(t *testing.T) {
	eachRoute(t, func(t *testing.T, route releasedRoute) {
		expect := func(body, call, words string) {
			t.Helper()
			service := new(fakeService)
			reply := request(service, route.line, body).Body.String()
			assert.Equal(t, "call", service.called(), call)
			assert.True(t, reply+" has "+words, strings.Contains(reply, words))
			assert.Equal(t, "it is invalid", strings.Contains(reply, `"kind":"invalid"`), call == "")
		}
		if route.body == "" {
			expect("not read", route.reaches, "")
			return
		}
		longest := strings.Repeat(" ", route.maxBytes-len(route.body)) + route.body
		expect(longest, route.reaches, "")
		expect(" "+longest, "", "too large")
		expect(strings.Replace(strings.Replace(route.body, "{", `{"newer":1,`, 1), ",}", "}", 1), "", "unknown field")
		expect("", "", "cannot read the request")
	})
}

func TestQueriesAreChecked(t *testing.T) {
	for line, words := range map[string]string{
		"GET /v1/files":                                       "how many files",
		"GET /v1/files?limit=all":                             "how many files",
		"PUT /v1/volumes/a/content":                           "size in bytes",
		"POST /v1/volumes/a/content?size=512&sector_size=big": "512 or 4096",
	} {
		service := new(fakeService)
		if response := request(service, line, ""); response.Code != http.StatusBadRequest || !strings.Contains(response.Body.String(), words) || service.called() != "" {
			t.Errorf("%s: %d %s, and the call %q", line, response.Code, response.Body, service.called())
		}
	}
}

func TestOtherMethodsAreRefused(t *testing.T) {
	for _, line := range []string{"GET /v1/scrub", "GET /v1/compact", "GET /v1/volumes/a/stay", "POST /v1/volumes/a", "DELETE /v1/volumes"} {
		assert.Equal(t, line, request(new(fakeService), line, "{}").Code, http.StatusMethodNotAllowed)
	}
}

func TestDaemonThatLeavesIsNamedWithARemedy(t *testing.T) {
	eachRoute(t, func(t *testing.T, route releasedRoute) {
		_, err := route.call(t.Context(), listen(t, tap(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}), make(chan [2]string, 1))))
		expectError(t, err, "the daemon went away")
		if route.remedy == "" {
			route.remedy = `see "vhost-dedup volume list"`
		}
		expectError(t, err, route.remedy)
		assert.True(t, "it may have had an effect", !errors.Is(err, ErrUnreachable))
	})
}
