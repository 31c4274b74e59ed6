package control

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"net/http/pprof"
	"strconv"
	"time"

	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/extent"
)

const (
	maxRequestBytes = 4 << 10  // of a JSON request
	maxListBytes    = 16 << 10 // of one with a list or a path

	// MaxFiles is the longest list that Files returns.
	MaxFiles = 1000
)

// failure is the body of every response but 200.
type failure struct {
	Kind    fault.Kind `json:"kind"`
	Message string     `json:"message"`
}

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
	h := handler{service}
	mux := http.NewServeMux()
	mux.Handle("GET /v1/stats", replyWith(h.stats))
	mux.Handle("GET /v1/files", replyWith(h.files))
	mux.Handle("GET /v1/volumes", replyWith(h.volumes))
	mux.Handle("POST /v1/volumes", replyWith(h.create))
	mux.Handle("GET /v1/volumes/{name}", replyWith(h.volume))
	mux.Handle("PATCH /v1/volumes/{name}", replyWith(h.update))
	mux.Handle("DELETE /v1/volumes/{name}", replyWith(h.delete))
	mux.Handle("POST /v1/volumes/{name}/rename", replyWith(h.rename))
	mux.Handle("POST /v1/volumes/{name}/rollback", replyWith(h.rollback))
	mux.Handle("POST /v1/volumes/{name}/push", serveJob(h.push))
	mux.Handle("POST /v1/volumes/{name}/pull", serveJob(h.pull))
	handleTravel(mux, service)
	mux.Handle("PUT /v1/stores", replyWith(h.refreshStore))
	mux.Handle("POST /v1/copies", replyWith(h.copies))
	for _, scope := range []string{"/v1", "/v1/volumes/{name}"} {
		mux.Handle("GET "+scope+"/details", serveJob(h.details))
		mux.Handle("POST "+scope+"/compact", serveJob(h.compact))
	}
	mux.Handle("POST /v1/scrub", serveJob(h.scrub))
	mux.Handle("POST /v1/move-data", serveJob(h.moveData))
	upload := interruptible(h.upload, (*http.ResponseController).SetReadDeadline)
	mux.Handle("PUT /v1/volumes/{name}/content", upload)
	mux.Handle("POST /v1/volumes/{name}/content", upload)
	mux.Handle("GET /v1/volumes/{name}/content", interruptible(h.exportContent, (*http.ResponseController).SetWriteDeadline))
	mux.Handle("GET /v1/volumes/{name}/salvage", interruptible(h.salvageContent, (*http.ResponseController).SetWriteDeadline))
	mux.HandleFunc("/debug/pprof/", pprof.Index)
	mux.HandleFunc("/debug/pprof/profile", pprof.Profile)
	mux.HandleFunc("/debug/pprof/symbol", pprof.Symbol)
	mux.HandleFunc("/debug/pprof/trace", pprof.Trace)
	return mux
}

func replyWith[T any](answer func(*http.Request) (T, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		// An error in writing means that the client left: there is nobody to tell.
		result, err := answer(r)
		if err != nil {
			kind := fault.KindOf(err)
			w.WriteHeader(statusOf[kind])
			_ = json.NewEncoder(w).Encode(failure{kind, err.Error()})
			return
		}
		_ = json.NewEncoder(w).Encode(result)
	}
}

// interruptible ends a transfer with its request's context, even if it is
// blocked on a client that has stalled.
func interruptible(transfer http.HandlerFunc, setDeadline func(*http.ResponseController, time.Time) error) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		connection := http.NewResponseController(w)
		defer context.AfterFunc(r.Context(), func() { _ = setDeadline(connection, time.Now()) })()
		transfer(w, r)
	}
}

// decode refuses unknown fields, so that an older daemon never ignores what a
// newer command asked for.
func decode[T any](r *http.Request, maxBytes int64) (T, error) {
	var request T
	body := http.MaxBytesReader(nil, r.Body, maxBytes)
	decoder := json.NewDecoder(body)
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&request); err != nil {
		return request, fault.Invalid.Errorf("the daemon cannot read the request: %w", err)
	}
	_, _ = io.Copy(io.Discard, body) // only from its end on does the server notice a hang-up
	return request, nil
}

type handler struct{ service Service }

func (h handler) stats(r *http.Request) (Stats, error) {
	return h.service.Stats(r.Context())
}

func (h handler) files(r *http.Request) ([]File, error) {
	limit, err := strconv.Atoi(r.URL.Query().Get("limit"))
	if err != nil {
		return nil, fault.Invalid.Errorf("say how many files to list, as in ?limit=20")
	}
	return h.service.Files(r.Context(), limit)
}

func (h handler) volumes(r *http.Request) ([]Volume, error) {
	return h.service.Volumes(r.Context())
}

func (h handler) volume(r *http.Request) (Volume, error) {
	return h.service.Volume(r.Context(), r.PathValue("name"))
}

func (h handler) create(r *http.Request) (Volume, error) {
	spec, err := decode[Spec](r, maxRequestBytes)
	if err != nil {
		return Volume{}, err
	}
	return h.service.Create(r.Context(), spec)
}

func (h handler) update(r *http.Request) (Volume, error) {
	change, err := decode[Change](r, maxRequestBytes)
	if err != nil {
		return Volume{}, err
	}
	return h.service.Update(r.Context(), r.PathValue("name"), change)
}

type newName struct {
	Name string `json:"name"`
}

func (h handler) rename(r *http.Request) (Volume, error) {
	to, err := decode[newName](r, maxRequestBytes)
	if err != nil {
		return Volume{}, err
	}
	return h.service.Rename(r.Context(), r.PathValue("name"), to.Name)
}

func (h handler) rollback(r *http.Request) (Volume, error) {
	to, err := decode[Rollback](r, maxRequestBytes)
	if err != nil {
		return Volume{}, err
	}
	return h.service.Rollback(r.Context(), r.PathValue("name"), to)
}

func (h handler) copies(r *http.Request) ([]Volume, error) {
	specs, err := decode[[]Spec](r, maxListBytes)
	if err != nil {
		return nil, err
	}
	return h.service.Copy(r.Context(), specs)
}

func (h handler) details(r *http.Request, progress Progress) ([]Details, error) {
	return h.service.Details(r.Context(), r.PathValue("name"), progress)
}

func (h handler) compact(r *http.Request, progress Progress) (Compaction, error) {
	return h.service.Compact(r.Context(), r.PathValue("name"), progress)
}

func (h handler) scrub(r *http.Request, progress Progress) (Findings, error) {
	return h.service.Scrub(r.Context(), progress)
}

func (h handler) moveData(r *http.Request, progress Progress) (Moved, error) {
	move, err := decode[Move](r, maxListBytes)
	if err != nil {
		return Moved{}, err
	}
	return h.service.MoveData(r.Context(), move, progress)
}

func (h handler) delete(r *http.Request) (struct{}, error) {
	return struct{}{}, h.service.Delete(r.Context(), r.PathValue("name"), r.URL.Query().Get("force") == "true")
}

func (h handler) importContent(r *http.Request) (Volume, error) {
	query := r.URL.Query()
	bytes, err := strconv.ParseInt(query.Get("size"), 10, 64)
	if err != nil {
		return Volume{}, fault.Invalid.Wrap(errors.New("size: give the volume's size in bytes"))
	}
	spec := Spec{Name: r.PathValue("name"), Size: bytes, Private: query.Get("private") == "true", Image: query.Get("image")}
	if query.Has("sector_size") {
		if spec.SectorSize, err = strconv.ParseInt(query.Get("sector_size"), 10, 64); err != nil {
			return Volume{}, fault.Invalid.Errorf("sector_size: give 512 or 4096")
		}
	}
	return h.service.Import(r.Context(), spec, extent.Receive(r.Body))
}

// exportContent always answers 200: an error travels in the last frame.
func (h handler) exportContent(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Content-Type", "application/octet-stream")
	_ = extent.Send(w, func(sink extent.Sink) error {
		return h.service.Export(r.Context(), r.PathValue("name"), sink)
	})
}
