// Package agent runs inside a guest and tells the daemon which frames the
// guest's page cache holds.
//
// Changes come from the kernel's filemap tracepoints, through a small eBPF
// program and a ring buffer that drops events rather than wait. A scan of all
// frames makes up for what events cannot tell: pages cached before the
// connection, pages that the kernel moved, and events that were dropped.
// Tracing exists only while a daemon listens and finds that hints pay. It hangs
// on descriptors alone, so it ends with the process however that ends.
package agent

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"math/bits"
	"net"
	"os"
	"syscall"
	"time"

	"vhost-dedup/internal/base/backoff"
	"vhost-dedup/internal/hint"
)

// Config says how to reach the daemon and what to tell it.
type Config struct {
	Dial func() (net.Conn, error)
	// Files lets the agent walk cached directories, to learn the paths of
	// files and which files own the pages that were cached before it started.
	Files bool
	// Log takes changes of state, and Warnings those that cost hints.
	Log, Warnings *log.Logger
}

const (
	handshakeTimeout = 10 * time.Second
	// Redialling starts fast, for a daemon that restarts, and slows to a
	// tenth of the outage so far.
	minRedial = 50 * time.Millisecond
	maxRedial = 10 * time.Second
)

// The kernel counts in its own pages, the protocol in 4 KiB.
var (
	pageSize  = os.Getpagesize()
	pageShift = bits.TrailingZeros(uint(pageSize / hint.PageSize))
)

// extentOf converts a run of 2^order kernel pages to the protocol's units.
func extentOf(file hint.FileID, index, pfn uint64, order uint8) hint.Extent {
	return hint.Extent{
		File:  file,
		Page:  index << pageShift,
		Frame: hint.Frame(pfn << pageShift),
		Pages: 1 << order << pageShift,
	}
}

type agent struct {
	Config
	tracepoints []tracepoint
	frameFlags  *os.File
	proof       *proofPage
	disks       *diskWatcher
	lastState   string
}

// Run sends hints until ctx ends, and then returns nil. It outlasts daemons
// and connections; an error means that this guest cannot run the agent.
func Run(ctx context.Context, config Config) error {
	a := &agent{Config: config}
	var err error
	if a.frameFlags, err = openFrameFlags(); err != nil {
		return err
	}
	defer a.frameFlags.Close()
	if a.proof, err = newProofPage(); err != nil {
		return err
	}
	defer a.proof.close()
	if a.tracepoints, err = findTracepoints(); err != nil {
		return err
	}
	if a.disks, err = watchDisks(); err != nil {
		return err
	}
	defer a.disks.close()
	defer context.AfterFunc(ctx, a.disks.close)()

	if err := a.run(ctx); ctx.Err() == nil {
		return err
	}
	return nil
}

func (a *agent) run(ctx context.Context) error {
	lastContact := time.Now()
	for ctx.Err() == nil {
		for !a.disks.present() {
			a.report(a.Log, "waiting for a vhost-dedup disk")
			if err := a.disks.awaitChange(); err != nil {
				return err
			}
			lastContact = time.Now()
		}
		if conn, client, err := a.connect(ctx); err != nil {
			a.report(a.Warnings, fmt.Sprintf("waiting for the daemon: %v", err))
		} else {
			if err := a.serve(ctx, conn, client); err != nil {
				return err
			}
			lastContact = time.Now()
		}
		_ = backoff.Sleep(ctx, min(max(time.Since(lastContact)/10, minRedial), maxRedial)) // the loop sees the end of ctx
	}
	return nil
}

func (a *agent) connect(ctx context.Context) (net.Conn, *hint.Client, error) {
	conn, err := a.Dial()
	if errors.Is(err, syscall.EAFNOSUPPORT) {
		err = fmt.Errorf("%w; this guest lacks the module vmw_vsock_virtio_transport", err)
	}
	if err != nil {
		return nil, nil, err
	}
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	timeout := time.AfterFunc(handshakeTimeout, func() { _ = conn.Close() })
	defer timeout.Stop()
	client, err := hint.Connect(conn, a.proof.show)
	if err != nil {
		_ = conn.Close()
		return nil, nil, err
	}
	return conn, client, nil
}

// serve traces for as long as conn lasts. It fails only if tracing is refused.
func (a *agent) serve(ctx context.Context, conn net.Conn, client *hint.Client) error {
	defer conn.Close()
	tracer, err := startTracer(a.tracepoints)
	if err != nil {
		return err
	}
	defer tracer.close()
	a.report(a.Log, "connected")
	s := &session{agent: a, tracer: tracer, stale: make(chan struct{}, 1), client: client}
	switch err := s.run(ctx, conn); {
	case ctx.Err() != nil:
	case errors.Is(err, io.EOF):
		a.report(a.Log, "the daemon hung up")
	default:
		a.report(a.Warnings, fmt.Sprintf("disconnected: %v", err))
	}
	return nil
}

// report logs a change of state; retries that fail alike stay silent.
func (a *agent) report(to *log.Logger, state string) {
	if state != a.lastState {
		a.lastState = state
		to.Print(state)
	}
}
