package main

import (
	"context"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
)

// Other programs speak to the control socket without the commands' own checks.
func TestControlSocketChecksItsRequests(t *testing.T) {
	t.Parallel()
	c := newCLI(t).serving()
	client := http.Client{Transport: &http.Transport{DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "unix", c.RunPath("control"))
	}}}
	defer client.CloseIdleConnections()
	for _, test := range []struct {
		request, body string
		status        int
		words         string
	}{
		{"POST /v1/volumes", `{"name": "a", "size": 4096}`, 200, `"serial":"vd-`},
		{"POST /v1/volumes", `{"name": "a", "size": 4096}`, 409, `"kind":"conflict"`},
		{"POST /v1/volumes", `{"name": "../b", "size": 4096}`, 400, "volume name"},
		{"POST /v1/volumes", `{"name": "b", "size": -512}`, 400, "positive"},
		{"POST /v1/volumes", `{"name": "b", "size": 4096, "snapshot": true}`, 400, "source"},
		{"POST /v1/volumes", `{"name": "b", "size": 8192, "source": "a"}`, 400, "source"},
		{"POST /v1/volumes", `{"name": "b", "size": 4096, "encrypted": true}`, 400, "unknown field"},
		{"POST /v1/volumes", `{"name": "` + strings.Repeat("b", 5000) + `"}`, 400, "too large"},
		{"PATCH /v1/volumes/a", `{"size": 0, "force": true}`, 400, "positive"},
		{"PUT /v1/volumes/b/content?size=512", "\x00\x00\x00\x00\x00\x00\x02\x00\x00\x00\x00\x01x", 400, "beyond"},
		{"PUT /v1/volumes/b/content?size=512", "\x00\x00\x00\x00\x00\x00\x00\x00\xff\xff\xff\xff", 400, "out of bounds"},
		{"PATCH /v1/volumes/a", `{"size": 512, "force": true, "discard_granularity": 1}`, 400, "power of two"},
		{"GET /v1/volumes/a", "", 200, `"size":4096`},
		{"POST /v1/volumes", `{"name": "b", "size": 4096, "sector_size": 1024}`, 400, "512 or 4096"},
		{"POST /v1/volumes", `{"name": "b", "source": "a", "sector_size": 4096}`, 400, "of its source"},
		{"POST /v1/volumes/b/content?size=4096&sector_size=big", "", 400, "512 or 4096"},
		{"PUT /v1/volumes/b/content?size=512", "", 500, "interrupted"},
		{"PATCH /v1/volumes/a", `{"size": 512, "force": true, "iops": -1}`, 400, "negative"},
		{"POST /v1/volumes/a/rename", `{"name": "../b"}`, 400, "volume name"},
		{"POST /v1/volumes/a/rollback", `{}`, 404, "no volume"},
		{"POST /v1/copies", `[]`, 400, "1 to 32"},
		{"POST /v1/copies", `[{"name": "b", "size": 4096}]`, 400, "source"},
		{"GET /v1/volumes/a/details", "", 200, `"size":4096,`},
		{"POST /v1/move-data", `{"path": "here"}`, 200, "not absolute"},
		{"POST /v1/move-data", `{"path": "` + c.bed.Path("data") + `", "directory": "1:1"}`, 200, "does not see the same"},
		{"GET /v1/volumes/b", "", 404, `"kind":"not_found"`},
		{"GET /debug/pprof/goroutine?debug=1", "", 200, "goroutine profile"},
	} {
		method, path, _ := strings.Cut(test.request, " ")
		request, err := http.NewRequestWithContext(t.Context(), method, "http://localhost"+path, strings.NewReader(test.body))
		check(t, err)
		response, err := client.Do(request)
		check(t, err)
		answer, err := io.ReadAll(response.Body)
		response.Body.Close()
		if err != nil || response.StatusCode != test.status || !strings.Contains(string(answer), test.words) {
			t.Errorf("%s %.60q: %s %.200s, %v; want %d with %q", test.request, test.body, response.Status, answer, err, test.status, test.words)
		}
	}
	c.expectVolumes("a")
}
