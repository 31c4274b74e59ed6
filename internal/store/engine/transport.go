package engine

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"hash"
	"net"
	"net/http"
	"slices"
	"sync"
	"time"
)

// idleTimeout is how long a connection may move no byte. A limit on whole requests
// would have to guess the link's speed.
const idleTimeout = 20 * time.Second

func newTransport(caBundle string) (*http.Transport, error) {
	config := &tls.Config{MinVersion: tls.VersionTLS12}
	if caBundle != "" {
		config.RootCAs = x509.NewCertPool()
		if !config.RootCAs.AppendCertsFromPEM([]byte(caBundle)) {
			return nil, errors.New("the CA bundle holds no PEM certificate")
		}
	}
	dialer := net.Dialer{Timeout: idleTimeout / 2}
	return &http.Transport{
		DialContext: func(ctx context.Context, network, address string) (net.Conn, error) {
			conn, err := dialer.DialContext(ctx, network, address)
			if err != nil {
				return nil, err
			}
			return watchedConn{conn}, nil
		},
		TLSClientConfig:     config,
		MaxIdleConnsPerHost: 32,
		IdleConnTimeout:     idleTimeout / 2,
		DisableCompression:  true,
	}, nil
}

type watchedConn struct{ net.Conn }

func (c watchedConn) Read(b []byte) (int, error) {
	_ = c.SetDeadline(time.Now().Add(idleTimeout)) // a closed connection fails below
	return c.Conn.Read(b)
}

func (c watchedConn) Write(b []byte) (int, error) {
	_ = c.SetDeadline(time.Now().Add(idleTimeout))
	return c.Conn.Write(b)
}

// body can be cut off from the caller's memory. net/http may go on reading a
// request after it has failed, when that memory is already unmapped.
type body struct {
	mu    sync.Mutex
	parts net.Buffers
}

func newBody(parts [][]byte) *body { return &body{parts: slices.Clone(parts)} }

func (b *body) Read(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.parts.Read(p)
}

func (b *body) detach() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.parts = nil
}

func checksum(sum hash.Hash, parts [][]byte) []byte {
	for _, part := range parts {
		sum.Write(part)
	}
	return sum.Sum(nil)
}
