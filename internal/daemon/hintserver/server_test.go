package hintserver

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"io"
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"

	"go.uber.org/goleak"
	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"vhost-dedup/cache"
	"vhost-dedup/dedup"
	"vhost-dedup/internal/hint"
	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/memfile"
	"vhost-dedup/virtio"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	proofFrame = 1
	dataFrame  = 2
	timeout    = 30 * time.Second // turns a hang into a failure
)

var (
	block = bytes.Repeat([]byte("data"), hint.PageSize/4)
	file  = hint.FileID{Device: 1, Inode: 2}
	held  = hint.Extent{File: file, Frame: dataFrame, Pages: 1}
)

func fingerprint(p []byte) dedup.Fingerprint {
	sum := sha256.Sum256(p)
	return dedup.Fingerprint(sum[:])
}

type fixture struct {
	*Server
	t      *testing.T
	socket string
	logs   *observer.ObservedLogs
}

func start(t *testing.T, l limits) *fixture {
	core, logs := observer.New(zap.InfoLevel)
	f := &fixture{
		Server: newServer(cache.New(cache.Hints, fingerprint), zap.New(core), l),
		t:      t, socket: filepath.Join(t.TempDir(), "s"), logs: logs,
	}
	listener, err := net.Listen("unix", f.socket)
	assert.OK(t, err)
	served := make(chan error)
	go func() { served <- f.Serve(listener) }()
	t.Cleanup(func() {
		f.Close()
		assert.OK(t, <-served)
	})
	return f
}

func (f *fixture) awaitLog(message string) {
	f.t.Helper()
	assert.Eventually(f.t, "the log says "+message, func() bool { return f.logs.FilterMessageSnippet(message).Len() > 0 })
}

func (f *fixture) dial() net.Conn {
	conn, err := net.Dial("unix", f.socket)
	assert.OK(f.t, err)
	f.t.Cleanup(func() { _ = conn.Close() })
	assert.OK(f.t, conn.SetDeadline(time.Now().Add(timeout)))
	return conn
}

func (f *fixture) expectHangUp(conn net.Conn) {
	f.t.Helper()
	if _, err := io.Copy(io.Discard, conn); errors.Is(err, os.ErrDeadlineExceeded) {
		f.t.Fatal("the connection stayed open")
	}
}

// guest is a VM whose dataFrame holds block.
type guest struct {
	*cache.Client
	memory *virtio.Memory
}

func (f *fixture) attach(volume string) *guest {
	const size = 16 * hint.PageSize
	memory, err := virtio.NewMemory([]virtio.Region{{Size: size, File: memfile.New(f.t, size)}})
	assert.OK(f.t, err)
	assert.OK(f.t, memory.Write(block, dataFrame*hint.PageSize))
	g := &guest{f.cache.NewClient(volume), memory}
	g.SetMemory(memory)
	f.t.Cleanup(func() {
		g.SetMemory(nil)
		memory.Release()
	})
	return g
}

func (g *guest) proveAt(frame hint.Frame) hint.Prover {
	return func(nonce []byte) (hint.Frame, error) {
		return frame, g.memory.Write(nonce, virtio.GPA(frame*hint.PageSize))
	}
}

func (g *guest) canBorrow() bool { return g.Borrow(fingerprint(block), make([]byte, len(block))) }

func (f *fixture) connect(conn net.Conn, g *guest) *hint.Client {
	f.t.Helper()
	client, err := hint.Connect(conn, g.proveAt(proofFrame))
	assert.OK(f.t, err)
	return client
}

func (f *fixture) lend(client *hint.Client, g *guest) {
	f.t.Helper()
	client.Send(hint.Resident, held)
	assert.OK(f.t, client.Flush())
	assert.Eventually(f.t, "the page is lent", g.canBorrow)
}

func TestEveryWayToForgetAPage(t *testing.T) {
	for name, forget := range map[string]func(*hint.Client, net.Conn){
		"removed": func(c *hint.Client, _ net.Conn) { c.Send(hint.Removed, held) },
		"missing from a scan": func(c *hint.Client, _ net.Conn) {
			c.Mark(hint.ScanBegin)
			c.Mark(hint.ScanEnd)
		},
		"hang-up":           func(_ *hint.Client, conn net.Conn) { _ = conn.Close() },
		"malformed message": func(c *hint.Client, _ net.Conn) { c.Mark(hint.Added) },
	} {
		t.Run(name, func(t *testing.T) {
			f := start(t, defaultLimits)
			lender, reader, conn := f.attach("lender"), f.attach("reader"), f.dial()
			client := f.connect(conn, lender)
			client.Send(hint.Added, held)
			assert.OK(t, client.Flush())
			assert.Eventually(t, "the page is lent", reader.canBorrow)
			if !lender.Stats().Agent || reader.Stats().Agent {
				t.Error("the agent was given to the wrong guest")
			}
			forget(client, conn)
			assert.OK(t, client.Flush())
			assert.Eventually(t, "the page is forgotten", func() bool { return !reader.canBorrow() })
		})
	}
}

func TestAnAgentCannotSpeakForAnotherGuest(t *testing.T) {
	f := start(t, defaultLimits)
	victim, liar := f.attach("victim"), f.attach("liar")
	f.lend(f.connect(f.dial(), victim), victim)
	guess := func([]byte) (hint.Frame, error) { return proofFrame, nil }
	for name, rounds := range map[string][]hint.Prover{
		"no nonce":                 {guess, guess},
		"outside memory":           {func([]byte) (hint.Frame, error) { return 1 << 40, nil }},
		"planted once":             {victim.proveAt(proofFrame), guess},
		"planted, then its own":    {victim.proveAt(proofFrame), liar.proveAt(proofFrame)},
		"planted in two different": {victim.proveAt(proofFrame), victim.proveAt(5)},
	} {
		_, err := hint.Connect(f.dial(), func(nonce []byte) (hint.Frame, error) {
			prove := rounds[0]
			rounds = rounds[1:]
			return prove(nonce)
		})
		if !errors.Is(err, hint.ErrRefused) || !victim.canBorrow() {
			t.Errorf("%s: got %v; the victim's hints stand: %v", name, err, victim.canBorrow())
		}
	}
}

func TestAnAgentGoesWithItsSuccessorOrItsGuest(t *testing.T) {
	f := start(t, defaultLimits)
	g, first, second := f.attach("disk"), f.dial(), f.dial()
	f.connect(first, g)
	f.lend(f.connect(second, g), g)
	f.expectHangUp(first)
	if !g.canBorrow() {
		t.Error("the first agent took its successor's hints with it")
	}
	g.SetMemory(nil)
	f.expectHangUp(second)
}

func TestOnlyRequestedNamesAreKept(t *testing.T) {
	f := start(t, defaultLimits)
	g := f.attach("disk")
	client := f.connect(f.dial(), g)
	f.lend(client, g)
	client.Name(file, "/unasked")
	client.Send(hint.Removed, held)
	assert.OK(t, client.Flush())
	assert.Eventually(t, "the name has been read", func() bool { return !g.canBorrow() })

	go func() {
		request := hint.Request{Kind: hint.Expedite}
		for request.Kind == hint.Expedite {
			request, _ = client.NextRequest()
		}
		for _, asked := range request.Files {
			client.Name(asked, "/asked")
			client.Name(asked, "/repeated")
		}
		client.Mark(hint.NamesEnd)
		_ = client.Flush()
	}()
	f.NameFiles(t.Context())
	if files := f.cache.Files(10); len(files) != 1 || files[0].Path != "/asked" {
		t.Errorf("files = %+v", files)
	}
}

func TestAnAgentThatNeverReadsIsDropped(t *testing.T) {
	l := defaultLimits
	l.ioTimeout = time.Second
	f := start(t, l)
	g := f.attach("disk")
	near, far := net.Pipe() // it has no buffer to hide in
	defer near.Close()
	f.admit(far)
	f.lend(f.connect(near, g), g)
	ctx, cancel := context.WithTimeout(t.Context(), timeout)
	defer cancel()
	f.NameFiles(ctx)
	f.awaitLog("agent dropped")
}

func TestSilentPeersDoNotLockAnAgentOut(t *testing.T) {
	l := defaultLimits
	l.strangers, l.ioTimeout = 4, 2*timeout
	f := start(t, l)
	g, oldest := f.attach("disk"), f.dial()
	for range 3 * l.strangers {
		f.dial()
	}
	f.lend(f.connect(f.dial(), g), g)
	f.expectHangUp(oldest)
}

func TestAHandshakeTimesOut(t *testing.T) {
	l := defaultLimits
	l.ioTimeout = time.Millisecond
	f := start(t, l)
	f.expectHangUp(f.dial())
	f.awaitLog("agent refused")
}

func TestAFloodIsSlowedAndOthersAreNot(t *testing.T) {
	l := defaultLimits
	l.workRate, l.workBurst = time.Microsecond, 500*time.Millisecond // no refill to speak of
	f := start(t, l)
	flooder, conn := f.attach("flooder"), f.dial()
	client := f.connect(conn, flooder)
	go func() {
		for client.Flush() == nil {
			for range 1000 {
				client.Send(hint.Removed, held)
				client.Mark(hint.ScanBegin)
			}
		}
	}()
	f.awaitLog("slowing it")
	stalledAt := flooder.Stats().Hints

	g := f.attach("bystander")
	f.lend(f.connect(f.dial(), g), g)
	if hints := flooder.Stats().Hints; hints != stalledAt {
		t.Errorf("%d more hints were taken from an agent past its budget", hints-stalledAt)
	}
}

func TestConnectionsLeaveNothingBehind(t *testing.T) {
	l := defaultLimits
	l.acceptRate = 1e6
	f := start(t, l)
	g := f.attach("disk")
	descriptors := func() int {
		open, err := os.ReadDir("/proc/self/fd")
		assert.OK(t, err)
		return len(open)
	}
	before := descriptors()
	for i := range 1000 {
		conn := f.dial()
		if i%2 == 0 {
			f.connect(conn, g)
		}
		_, _ = conn.Write([]byte("nonsense"))
		f.expectHangUp(conn)
		assert.OK(t, conn.Close())
	}
	assert.Eventually(t, "all is closed", func() bool {
		f.mu.Lock()
		defer f.mu.Unlock()
		return len(f.sessions)+len(f.strangers) == 0 && descriptors() <= before
	})
	if lines := f.logs.Len(); lines > 100 {
		t.Errorf("1000 bad connections logged %d lines", lines)
	}
}
