package control

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httputil"
	"net/url"

	"vhost-dedup/internal/extent"
)

// maxResponseBytes bounds a JSON response; a volume takes about 1 KiB of it.
const maxResponseBytes = 64 << 20

// ErrUnreachable means that a call never got to the daemon, and had no effect.
var ErrUnreachable = errors.New("the daemon does not answer")

// Client is the Service of the daemon behind a control socket. Each call makes
// its own connection, so a Client outlives a restart of the daemon.
type Client struct{ socket string }

var _ Service = Client{}

// NewClient returns the client of the control socket at path.
func NewClient(path string) Client { return Client{path} }

// Volumes implements Service.
func (c Client) Volumes(ctx context.Context) ([]Volume, error) {
	return call[[]Volume](ctx, c, http.MethodGet, "/v1/volumes", nil)
}

// Volume implements Service.
func (c Client) Volume(ctx context.Context, name string) (Volume, error) {
	return call[Volume](ctx, c, http.MethodGet, volumePath(name), nil)
}

// Create implements Service.
func (c Client) Create(ctx context.Context, spec Spec) (Volume, error) {
	return call[Volume](ctx, c, http.MethodPost, "/v1/volumes", jsonBody(spec))
}

// Copy implements Service.
func (c Client) Copy(ctx context.Context, specs []Spec) ([]Volume, error) {
	return call[[]Volume](ctx, c, http.MethodPost, "/v1/copies", jsonBody(specs))
}

// Details implements Service.
func (c Client) Details(ctx context.Context, name string, progress Progress) ([]Details, error) {
	return runJob[[]Details](ctx, c, jobCall{http.MethodGet, scope(name) + "/details", nil, AskAgain}, progress)
}

// Rename implements Service.
func (c Client) Rename(ctx context.Context, name, to string) (Volume, error) {
	return call[Volume](ctx, c, http.MethodPost, volumePath(name)+"/rename", jsonBody(newName{to}))
}

// Rollback implements Service.
func (c Client) Rollback(ctx context.Context, name string, to Rollback) (Volume, error) {
	return call[Volume](ctx, c, http.MethodPost, volumePath(name)+"/rollback", jsonBody(to))
}

// Update implements Service.
func (c Client) Update(ctx context.Context, name string, change Change) (Volume, error) {
	return call[Volume](ctx, c, http.MethodPatch, volumePath(name), jsonBody(change))
}

// Delete implements Service.
func (c Client) Delete(ctx context.Context, name string, force bool) error {
	_, err := call[struct{}](ctx, c, http.MethodDelete, fmt.Sprintf("%s?force=%t", volumePath(name), force), nil)
	return err
}

// Compact implements Service.
func (c Client) Compact(ctx context.Context, name string, progress Progress) (Compaction, error) {
	return runJob[Compaction](ctx, c, jobCall{http.MethodPost, scope(name) + "/compact", nil, CompactAgain}, progress)
}

// Scrub implements Service.
func (c Client) Scrub(ctx context.Context, progress Progress) (Findings, error) {
	return runJob[Findings](ctx, c, jobCall{http.MethodPost, "/v1/scrub", nil, ScrubAgain}, progress)
}

// MoveData implements Service.
func (c Client) MoveData(ctx context.Context, move Move, progress Progress) (Moved, error) {
	return runJob[Moved](ctx, c, jobCall{http.MethodPost, "/v1/move-data", jsonBody(move), MoveAgain}, progress)
}

// Stats implements Service.
func (c Client) Stats(ctx context.Context) (Stats, error) {
	stats, err := call[Stats](ctx, c, http.MethodGet, "/v1/stats", nil)
	if stats.StoredBytes == 0 { // a daemon from before compression
		stats.StoredBytes = stats.PhysicalBlocks * BlockSize
	}
	return stats, err
}

// Files implements Service.
func (c Client) Files(ctx context.Context, limit int) ([]File, error) {
	return call[[]File](ctx, c, http.MethodGet, fmt.Sprintf("/v1/files?limit=%d", limit), nil)
}

// Import implements Service.
func (c Client) Import(ctx context.Context, spec Spec, content extent.Source) (Volume, error) {
	path := fmt.Sprintf("%s/content?size=%d&private=%t", volumePath(spec.Name), spec.Size, spec.Private)
	if spec.Image != "" {
		path += "&image=" + url.QueryEscape(spec.Image)
	}
	method := http.MethodPut
	if spec.SectorSize != 0 && spec.SectorSize != DefaultSectorSize {
		// A daemon that would ignore the sector size takes no POST here.
		method, path = http.MethodPost, fmt.Sprintf("%s&sector_size=%d", path, spec.SectorSize)
	}
	return call[Volume](ctx, c, method, path, func(w io.Writer) error { return extent.Send(w, content) })
}

// Export implements Service.
func (c Client) Export(ctx context.Context, name string, sink extent.Sink) error {
	return c.exchange(ctx, http.MethodGet, volumePath(name)+"/content", nil, func(r io.Reader) error {
		return extent.Receive(r)(sink)
	})
}

func volumePath(name string) string { return "/v1/volumes/" + url.PathEscape(name) }

// scope returns the path of a volume, or without a name of the pool.
func scope(name string) string {
	if name == "" {
		return "/v1"
	}
	return volumePath(name)
}

// A body writes a request's content.
type body func(io.Writer) error

func jsonBody[T any](request T) body {
	return func(w io.Writer) error { return json.NewEncoder(w).Encode(request) }
}

func call[T any](ctx context.Context, c Client, method, path string, send body) (T, error) {
	var result T
	err := c.exchange(ctx, method, path, send, func(r io.Reader) error {
		if err := json.NewDecoder(io.LimitReader(r, maxResponseBytes)).Decode(&result); err != nil {
			return lost(err)
		}
		return nil
	})
	return result, err
}

// exchange makes one request. It does without http.Transport, which reports a
// broken pipe in place of the answer when the daemon refuses an upload halfway,
// and that answer is what the user needs to see.
func (c Client) exchange(ctx context.Context, method, path string, send body, receive func(io.Reader) error) (err error) {
	defer func() {
		if err != nil && ctx.Err() != nil {
			err = ctx.Err()
		}
	}()
	conn, err := new(net.Dialer).DialContext(ctx, "unix", c.socket)
	if err != nil {
		return fmt.Errorf("%w: %w", ErrUnreachable, err)
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()

	// If sending fails, the response says why: the daemon either refused the
	// request, or repeats the error that send put in its last frame.
	sendErr := writeRequest(conn, method, path, send)
	if unixConn, ok := conn.(*net.UnixConn); ok && sendErr != nil {
		_ = unixConn.CloseWrite()
	}
	response, err := http.ReadResponse(bufio.NewReader(conn), nil)
	if err != nil {
		return lost(err)
	}
	defer func() {
		_ = conn.Close() // first, or closing the body would read all that is left of it
		_ = response.Body.Close()
	}()
	if response.StatusCode == http.StatusOK {
		return receive(response.Body)
	}
	var f failure
	if json.NewDecoder(io.LimitReader(response.Body, maxResponseBytes)).Decode(&f) != nil {
		return fmt.Errorf("the daemon answered %q; if it is older than this command, restart it", response.Status)
	}
	if sendErr != nil && !errors.As(sendErr, new(*net.OpError)) {
		return sendErr
	}
	return f.Kind.Wrap(errors.New(f.Message))
}

func writeRequest(w io.Writer, method, path string, send body) error {
	var head bytes.Buffer
	fmt.Fprintf(&head, "%s %s HTTP/1.1\r\nHost: vhost-dedup\r\nConnection: close\r\n", method, path)
	if send != nil {
		head.WriteString("Transfer-Encoding: chunked\r\n")
	}
	head.WriteString("\r\n")
	if _, err := head.WriteTo(w); err != nil || send == nil {
		return err
	}
	if err := send(httputil.NewChunkedWriter(w)); err != nil {
		return err
	}
	_, err := io.WriteString(w, "0\r\n\r\n")
	return err
}

func lost(err error) error {
	return fmt.Errorf("the daemon went away before it answered (%w); see \"vhost-dedup volume list\" for the outcome", err)
}
