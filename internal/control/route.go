package control

import (
	"context"
	"io"
	"net/http"
	"net/url"
	"strings"
)

// A Route takes a request of type In to a method of Service, and brings back an Out.
type Route[In, Out any] struct {
	method     string
	path       string   // "{name}" stands for a volume's
	poolPath   string   // if set, the path of a call that names no volume
	otherPaths []string // that the server answers too
	encoding   encoding[In]
	remedy     string // set for a long job: what to do if the daemon goes away
	serve      func(call[In]) (Out, error)
	// stream, if set, is serve for the socket. It fails only before it has written anything.
	stream func(call[In], io.Writer) error
}

// A call is a request that has reached the Service.
type call[In any] struct {
	Service
	ctx      context.Context
	name     string // of the volume, if the route has one
	in       In
	progress Progress // of a long job
}

// routes registers each Route. It is complete once the package is initialized.
var routes []func(*http.ServeMux, Service)

// newRoute takes a method and a path, as in "GET /v1/stats".
func newRoute[In, Out any](pattern string, e encoding[In], serve func(call[In]) (Out, error)) *Route[In, Out] {
	r := &Route[In, Out]{encoding: e, serve: serve}
	r.method, r.path, _ = strings.Cut(pattern, " ")
	routes = append(routes, r.register)
	return r
}

// newJob is newRoute for a long job, whose progress comes before its result.
func newJob[In, Out any](pattern string, e encoding[In], remedy string, serve func(call[In]) (Out, error)) *Route[In, Out] {
	r := newRoute(pattern, e, serve)
	r.remedy = remedy
	return r
}

func (r *Route[In, Out]) streamedBy(stream func(call[In], io.Writer) error) *Route[In, Out] {
	r.stream = stream
	return r
}

func (r *Route[In, Out]) alsoAt(path string) *Route[In, Out] {
	r.otherPaths = append(r.otherPaths, path)
	return r
}

func (r *Route[In, Out]) forPoolAt(path string) *Route[In, Out] {
	r.poolPath = path
	return r.alsoAt(path)
}

// Call makes a request about the named volume, or with no name about the pool.
func (r *Route[In, Out]) Call(ctx context.Context, c Client, name string, in In) (Out, error) {
	return r.Watch(ctx, c, name, in, func(int64, int64) {})
}

// Watch is Call, and tells progress how far a long job is.
func (r *Route[In, Out]) Watch(ctx context.Context, c Client, name string, in In, progress Progress) (out Out, err error) {
	if c.local != nil {
		return r.serve(call[In]{c.local, ctx, name, in, progress})
	}
	path := withName(r.path, name)
	if name == "" && r.poolPath != "" {
		path = r.poolPath
	}
	query, send := r.encoding.write(in)
	err = c.exchange(ctx, r.method, path+query, send, func(answer io.Reader) error {
		if r.remedy != "" {
			return readJob(answer, &out, r.remedy, progress)
		}
		return readResult(answer, &out)
	})
	return out, err
}

func withName(path, name string) string {
	return strings.Replace(path, "{name}", url.PathEscape(name), 1)
}

func (r *Route[In, Out]) register(mux *http.ServeMux, service Service) {
	handle := func(w http.ResponseWriter, request *http.Request) {
		c := call[In]{Service: service, ctx: request.Context(), name: request.PathValue("name")}
		answer := func(progress Progress) (out Out, err error) {
			if c.in, err = r.encoding.read(request); err != nil {
				return out, err
			}
			if c.progress = progress; r.stream != nil {
				return out, r.stream(c, w)
			}
			return r.serve(c)
		}
		if r.remedy != "" {
			serveJob(w, answer)
			return
		}
		w.Header().Set("Content-Type", "application/json")
		if out, err := answer(nil); err != nil || r.stream == nil {
			writeResult(w, out, err)
		}
	}
	for _, path := range append([]string{r.path}, r.otherPaths...) {
		mux.HandleFunc(r.method+" "+path, handle)
	}
}
