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
)

// maxResponseBytes bounds a JSON response; each of 65,536 volumes takes 1 to 3 KiB of it.
var maxResponseBytes int64 = 256 << 20

// ErrUnreachable means that a call never got to the daemon, and had no effect.
var ErrUnreachable = errors.New("the daemon does not answer")

// A Client reaches a Service by the routes: a daemon's through its control socket,
// or one in this process.
type Client struct {
	socket string
	local  Service
}

// NewClient returns the client of the control socket at path. Each call makes its
// own connection, so it outlives a restart of the daemon.
func NewClient(path string) Client { return Client{socket: path} }

// Local returns a client that calls service directly.
func Local(service Service) Client { return Client{local: service} }

// Volumes calls ListVolumes.
func (c Client) Volumes(ctx context.Context) ([]Volume, error) {
	return ListVolumes.Call(ctx, c, "", None{})
}

// Volume calls GetVolume.
func (c Client) Volume(ctx context.Context, name string) (Volume, error) {
	return GetVolume.Call(ctx, c, name, None{})
}

// Stats calls GetStats for all volumes.
func (c Client) Stats(ctx context.Context) (Stats, error) { return c.StatsWith(ctx, StatsOptions{}) }

// StatsWith calls GetStats, and fills in what an older daemon leaves out.
func (c Client) StatsWith(ctx context.Context, o StatsOptions) (Stats, error) {
	stats, err := GetStats.Call(ctx, c, "", o)
	if stats.VolumeCount == 0 {
		stats.VolumeCount = int64(len(stats.Volumes))
	}
	if stats.StoredBytes == 0 {
		stats.StoredBytes = stats.PhysicalBlocks * BlockSize
	}
	return stats, err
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
	return f.err()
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

func readResult[T any](r io.Reader, result *T) error {
	if err := json.NewDecoder(io.LimitReader(r, maxResponseBytes)).Decode(result); err != nil {
		return lost(err)
	}
	return nil
}

func lost(err error) error {
	return fmt.Errorf("the daemon went away before it answered (%w); see \"vhost-dedup volume list\" for the outcome", err)
}
