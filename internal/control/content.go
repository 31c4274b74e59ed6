package control

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"time"

	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/extent"
)

const (
	contentPath = "/v1/volumes/{name}/content"
	salvagePath = "/v1/volumes/{name}/salvage" // a path of its own, which an older daemon refuses
)

// Import is Service.Import.
func (c Client) Import(ctx context.Context, spec Spec, content extent.Source) (v Volume, err error) {
	if c.local != nil {
		return c.local.Import(ctx, spec, content)
	}
	path := fmt.Sprintf("%s?size=%d&private=%t", withName(contentPath, spec.Name), spec.Size, spec.Private)
	if spec.Image != "" {
		path += "&image=" + url.QueryEscape(spec.Image)
	}
	method := http.MethodPut
	if spec.SectorSize != 0 && spec.SectorSize != DefaultSectorSize {
		// A daemon that would ignore the sector size takes no POST here.
		method, path = http.MethodPost, fmt.Sprintf("%s&sector_size=%d", path, spec.SectorSize)
	}
	send := func(w io.Writer) error { return extent.Send(w, content) }
	err = c.exchange(ctx, method, path, send, func(r io.Reader) error { return readResult(r, &v) })
	return v, err
}

// Export is Service.Export.
func (c Client) Export(ctx context.Context, name string, sink extent.Sink) error {
	if c.local != nil {
		return c.local.Export(ctx, name, sink)
	}
	return c.exchange(ctx, http.MethodGet, withName(contentPath, name), nil, func(r io.Reader) error { return extent.Receive(r)(sink) })
}

// Salvage is Service.Salvage.
func (c Client) Salvage(ctx context.Context, name string, sink extent.Sink) (loss Loss, err error) {
	if c.local != nil {
		return c.local.Salvage(ctx, name, sink)
	}
	err = c.exchange(ctx, http.MethodGet, withName(salvagePath, name), nil, func(r io.Reader) error {
		if err := extent.Receive(r)(sink); err != nil {
			return err
		}
		return readResult(r, &loss)
	})
	return loss, err
}

func registerContent(mux *http.ServeMux, service Service) {
	upload := func(w http.ResponseWriter, r *http.Request) { serveImport(w, r, service) }
	mux.HandleFunc("PUT "+contentPath, upload)
	mux.HandleFunc("POST "+contentPath, upload)
	mux.HandleFunc("GET "+contentPath, func(w http.ResponseWriter, r *http.Request) {
		defer beginDownload(w, r)()
		_ = extent.Send(w, func(sink extent.Sink) error { return service.Export(r.Context(), r.PathValue("name"), sink) })
	})
	mux.HandleFunc("GET "+salvagePath, func(w http.ResponseWriter, r *http.Request) {
		defer beginDownload(w, r)()
		var loss Loss
		err := extent.Send(w, func(sink extent.Sink) (err error) {
			loss, err = service.Salvage(r.Context(), r.PathValue("name"), sink)
			return err
		})
		if err == nil {
			_ = json.NewEncoder(w).Encode(loss) // without it, the client fails
		}
	})
}

// beginDownload lets r's context end a write that is blocked on a stalled client.
// A download always answers 200: an error is in its last frame.
func beginDownload(w http.ResponseWriter, r *http.Request) (end func() bool) {
	w.Header().Set("Content-Type", "application/octet-stream")
	return context.AfterFunc(r.Context(), func() { _ = http.NewResponseController(w).SetWriteDeadline(time.Now()) })
}

// serveImport stops reading when r's context ends, even if the client has stalled.
// It also hangs up on an import that it refuses. Left to itself, the server would
// first read 256 KiB more, which for a stream of zeros stands for many gigabytes.
func serveImport(w http.ResponseWriter, r *http.Request, service Service) {
	stopReading := func() { _ = http.NewResponseController(w).SetReadDeadline(time.Now()) }
	defer context.AfterFunc(r.Context(), stopReading)()
	var v Volume
	spec, err := importSpec(r.PathValue("name"), r.URL.Query())
	if err == nil {
		v, err = service.Import(r.Context(), spec, extent.Receive(r.Body))
	}
	if err != nil {
		w.Header().Set("Connection", "close") // the deadline also cancels its later requests
		stopReading()
	}
	writeResult(w, v, err)
}

func importSpec(name string, query url.Values) (spec Spec, err error) {
	spec = Spec{Name: name, Private: query.Get("private") == "true", Image: query.Get("image")}
	if spec.Size, err = strconv.ParseInt(query.Get("size"), 10, 64); err != nil {
		return spec, fault.Invalid.Errorf("size: give the volume's size in bytes")
	}
	if query.Has("sector_size") {
		if spec.SectorSize, err = strconv.ParseInt(query.Get("sector_size"), 10, 64); err != nil {
			return spec, fault.Invalid.Errorf("sector_size: give 512 or 4096")
		}
	}
	return spec, nil
}
