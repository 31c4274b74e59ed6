package control

import (
	"encoding/json"
	"errors"
	"net/http"
	"net/http/pprof"

	"vhost-dedup/internal/base/fault"
)

// failure is the body of every response but 200.
type failure struct {
	Kind    fault.Kind `json:"kind"`
	Message string     `json:"message"`
}

func failureOf(err error) *failure { return &failure{fault.KindOf(err), err.Error()} }

func (f *failure) err() error { return f.Kind.Wrap(errors.New(f.Message)) }

var statusOf = map[fault.Kind]int{
	fault.Failed:   http.StatusInternalServerError,
	fault.Invalid:  http.StatusBadRequest,
	fault.NotFound: http.StatusNotFound,
	fault.Conflict: http.StatusConflict,
	fault.NoSpace:  http.StatusInsufficientStorage,
	fault.Damaged:  http.StatusUnprocessableEntity,
}

// NewHandler serves service under /v1, and Go's profiles under /debug/pprof.
// Whoever can reach it owns the pool.
func NewHandler(service Service) http.Handler {
	mux := http.NewServeMux()
	for _, register := range routes {
		register(mux, service)
	}
	registerContent(mux, service)
	mux.HandleFunc("/debug/pprof/", pprof.Index)
	mux.HandleFunc("/debug/pprof/profile", pprof.Profile)
	mux.HandleFunc("/debug/pprof/symbol", pprof.Symbol)
	mux.HandleFunc("/debug/pprof/trace", pprof.Trace)
	return mux
}

// writeResult ignores errors in writing: the client has left, so there is nobody to tell.
func writeResult[T any](w http.ResponseWriter, result T, err error) {
	w.Header().Set("Content-Type", "application/json")
	if err != nil {
		w.WriteHeader(statusOf[fault.KindOf(err)])
		_ = json.NewEncoder(w).Encode(failureOf(err))
		return
	}
	_ = json.NewEncoder(w).Encode(result)
}
