package control

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strconv"

	"vhost-dedup/internal/base/fault"
)

// The bounds of a JSON request.
const (
	maxRequestBytes = 4 << 10
	maxListBytes    = 16 << 10 // with a list or a path
	maxAccessBytes  = 2 << 20  // with a store's access, which may hold a bundle of certificates
)

// None is the request or the result of a route that has none.
type None struct{}

// Options are the request of a route that can be forced, and takes nothing else.
type Options struct {
	Force bool `json:"force,omitempty"`
}

// A body writes a request's content.
type body func(io.Writer) error

// An encoding puts a request of type In on the wire, and takes it off again.
type encoding[In any] struct {
	write func(In) (query string, send body)
	read  func(*http.Request) (In, error)
}

var noBody = encoding[None]{
	write: func(None) (string, body) { return "", nil },
	read:  func(*http.Request) (None, error) { return None{}, nil },
}

var forceQuery = encoding[Options]{
	write: func(o Options) (string, body) { return fmt.Sprintf("?force=%t", o.Force), nil },
	read:  func(r *http.Request) (Options, error) { return Options{r.URL.Query().Get("force") == "true"}, nil },
}

// An older daemon ignores briefQuery, and has no more volumes than MaxBrief.
var briefQuery = encoding[StatsOptions]{
	write: func(o StatsOptions) (string, body) {
		if o.Brief {
			return "?brief=true", nil
		}
		return "", nil
	},
	read: func(r *http.Request) (StatsOptions, error) {
		return StatsOptions{r.URL.Query().Get("brief") == "true"}, nil
	},
}

var limitQuery = encoding[int]{
	write: func(limit int) (string, body) { return fmt.Sprintf("?limit=%d", limit), nil },
	read: func(r *http.Request) (int, error) {
		limit, err := strconv.Atoi(r.URL.Query().Get("limit"))
		if err != nil {
			return 0, fault.Invalid.Errorf("say how many files to list, as in ?limit=20")
		}
		return limit, nil
	},
}

// jsonBody refuses unknown fields, so that an older daemon never ignores what a
// newer command asked for.
func jsonBody[In any](maxBytes int64) encoding[In] {
	return encoding[In]{
		write: func(in In) (string, body) {
			return "", func(w io.Writer) error { return json.NewEncoder(w).Encode(in) }
		},
		read: func(r *http.Request) (in In, err error) {
			content := http.MaxBytesReader(nil, r.Body, maxBytes)
			decoder := json.NewDecoder(content)
			decoder.DisallowUnknownFields()
			if err := decoder.Decode(&in); err != nil {
				return in, fault.Invalid.Errorf("the daemon cannot read the request: %w", err)
			}
			_, _ = io.Copy(io.Discard, content) // only from its end on does the server notice a hang-up
			return in, nil
		},
	}
}
