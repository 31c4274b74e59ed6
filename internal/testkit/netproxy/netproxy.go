// Package netproxy stands between a client and an HTTP server on loopback. It
// adds latency, counts requests and bytes, and causes outages.
package netproxy

import (
	"errors"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/netip"
	"sync/atomic"
	"time"
)

// Outage is how the proxy fails requests.
type Outage int32

// The kinds of outage.
const (
	None        Outage = iota
	Unavailable        // 503
	Reset              // the connection is closed without an answer
	Silent             // requests are held until the outage ends
	LoseReplies        // requests take effect, and the connection is then closed
)

// Counts is what has passed the proxy. Bytes include HTTP's own.
type Counts struct {
	Requests, Uploaded, Downloaded int64
}

// Proxy is safe for concurrent use.
type Proxy struct {
	server   *httptest.Server
	upstream *http.Transport
	forward  *httputil.ReverseProxy

	latency, requests, uploaded, downloaded atomic.Int64
	outage                                  atomic.Int32
}

// Start returns a proxy for the server at a loopback address and port.
func Start(target string) (*Proxy, error) {
	if addr, err := netip.ParseAddrPort(target); err != nil || !addr.Addr().IsLoopback() {
		return nil, errors.New("netproxy: the target must be a loopback address and a port")
	}
	p := &Proxy{upstream: &http.Transport{MaxIdleConnsPerHost: 64, DisableCompression: true}}
	p.forward = &httputil.ReverseProxy{
		// The Host header stays, since S3 signs it.
		Rewrite:   func(r *httputil.ProxyRequest) { r.Out.URL.Scheme, r.Out.URL.Host = "http", target },
		Transport: p.upstream,
		ErrorLog:  log.New(io.Discard, "", 0),
	}
	p.server = httptest.NewUnstartedServer(http.HandlerFunc(p.serve))
	p.server.Listener = listener{p.server.Listener, p}
	p.server.Start()
	return p, nil
}

// Addr returns the proxy's own host and port.
func (p *Proxy) Addr() string { return p.server.Listener.Addr().String() }

// SetLatency delays each later request.
func (p *Proxy) SetLatency(d time.Duration) { p.latency.Store(int64(d)) }

// SetOutage applies to later requests.
func (p *Proxy) SetOutage(o Outage) { p.outage.Store(int32(o)) }

// Counts returns the totals so far.
func (p *Proxy) Counts() Counts {
	return Counts{p.requests.Load(), p.uploaded.Load(), p.downloaded.Load()}
}

// Close ends all connections.
func (p *Proxy) Close() {
	p.SetOutage(Reset)
	p.server.CloseClientConnections()
	p.server.Close()
	p.upstream.CloseIdleConnections()
}

func (p *Proxy) serve(w http.ResponseWriter, r *http.Request) {
	p.requests.Add(1)
	time.Sleep(time.Duration(p.latency.Load()))
	for Outage(p.outage.Load()) == Silent && r.Context().Err() == nil {
		time.Sleep(5 * time.Millisecond)
	}
	switch Outage(p.outage.Load()) {
	case None:
		p.forward.ServeHTTP(w, r)
	case Unavailable:
		w.WriteHeader(http.StatusServiceUnavailable)
	case LoseReplies:
		p.forward.ServeHTTP(httptest.NewRecorder(), r)
		fallthrough
	default:
		panic(http.ErrAbortHandler)
	}
}

type listener struct {
	net.Listener
	proxy *Proxy
}

func (l listener) Accept() (net.Conn, error) {
	c, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return conn{c, l.proxy}, nil
}

type conn struct {
	net.Conn
	proxy *Proxy
}

func (c conn) Read(b []byte) (int, error) {
	n, err := c.Conn.Read(b)
	c.proxy.uploaded.Add(int64(n))
	return n, err
}

// Write counts first, so that a client that has its answer finds it counted.
func (c conn) Write(b []byte) (int, error) {
	c.proxy.downloaded.Add(int64(len(b)))
	return c.Conn.Write(b)
}
