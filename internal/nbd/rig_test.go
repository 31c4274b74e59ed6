package nbd

import (
	"fmt"
	"iter"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"

	"go.uber.org/goleak"
	"go.uber.org/zap"

	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/nbdclient"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// A rig serves one disk in memory, as the exports "disk", "frozen" (read-only) and "taken" (refused).
type rig struct {
	testing.TB
	*Server
	socket string

	mu       sync.Mutex
	disk     []byte
	bad      int64 // a byte that fails any request, unless it is negative
	seen     []Request
	hangUps  []bool
	stalling bool // no request completes
}

func newRig(t testing.TB, size int, limits Limits) *rig {
	dir := assert.Must(os.MkdirTemp("", "nbd")) // a test's own may be too long for a socket
	r := &rig{TB: t, socket: filepath.Join(dir, "nbd"), disk: make([]byte, size), bad: -1}
	r.Server = Serve(assert.Must(net.ListenUnix("unix", &net.UnixAddr{Name: r.socket})), r, limits, zap.NewNop())
	t.Cleanup(func() { _ = r.Close(); assert.OK(t, os.RemoveAll(dir)) })
	return r
}

func (r *rig) with(do func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	do()
}

func (r *rig) submitted() (seen []Request) {
	r.with(func() { seen = slices.Clone(r.seen) })
	return seen
}

func (r *rig) dial() *nbdclient.Client {
	c := assert.Must(nbdclient.Dial(r.socket))
	r.Cleanup(func() { c.Close() })
	return c
}

func (r *rig) open(export string, contexts ...string) *nbdclient.Client {
	c := assert.Must(nbdclient.Open(r.socket, export, contexts...))
	r.Cleanup(func() { c.Close() })
	return c
}

// bothWays runs test with simple replies and with structured ones.
func bothWays(t *testing.T, size int, test func(*testing.T, *rig, *nbdclient.Client)) {
	for name, contexts := range map[string][]string{"simple": nil, "structured": {"base:allocation"}} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, size, DefaultLimits())
			test(t, r, r.open("disk", contexts...))
		})
	}
}

func noise(seed byte, length int) []byte {
	data := make([]byte, length)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data) // never fails
	return data
}

var exportNames = []string{"disk", "frozen", "taken"}

func (r *rig) Names() iter.Seq[string]         { return slices.Values(exportNames) }
func (r *rig) Bitmaps(string) []string         { return []string{"monday", "tuesday"} }
func (r *rig) HasBitmap(_, bitmap string) bool { return bitmap != "" && bitmap != "absent" }

func (r *rig) Describe(_ *Conn, name string) (Info, error) {
	if !slices.Contains(exportNames, name) {
		return Info{}, fault.NotFound.Errorf("there is no %s", name)
	}
	return Info{Size: int64(len(r.disk)), ReadOnly: name == "frozen", MultiConn: true}, nil
}

func (r *rig) Open(c *Conn, name string, contexts []Context) (Backend, Info, error) {
	info, err := r.Describe(c, name)
	if name == "taken" {
		err = fault.Conflict.Errorf("it is in use")
	}
	if err != nil {
		return nil, info, err
	}
	return &backend{rig: r, info: info, contexts: len(contexts)}, info, nil
}

// A backend completes its requests newest first, and panics at one that breaks its contract.
type backend struct {
	rig      *rig
	info     Info
	contexts int
	waiting  []*Request
}

func (b *backend) Submit(r *Request) {
	carries := r.Command == Read || r.Command == Write
	if r.Offset < 0 || r.Length < 0 || r.Offset+r.Length > b.info.Size || r.Command.Changes() && b.info.ReadOnly ||
		carries && len(r.Data) != int(r.Length) || r.Slot >= MaxRequests || r.Command == BlockStatus && b.contexts == 0 ||
		slices.ContainsFunc(b.waiting, func(other *Request) bool { return other.Slot == r.Slot }) {
		panic(fmt.Sprintf("command %d for %d bytes at %d, in slot %d", r.Command, r.Length, r.Offset, r.Slot))
	}
	b.waiting = append(b.waiting, r)
	b.rig.with(func() { b.rig.seen = append(b.rig.seen, *r) })
}

func (b *backend) Poll() (busy bool) {
	b.rig.with(func() {
		for ; len(b.waiting) > 0 && !b.rig.stalling; busy = true {
			b.carryOut(b.waiting[len(b.waiting)-1])
			b.waiting = b.waiting[:len(b.waiting)-1]
		}
	})
	return busy
}

func (b *backend) carryOut(r *Request) {
	if bad := b.rig.bad; bad >= r.Offset && bad < r.Offset+r.Length {
		r.Fail(EIO, "bad\x00 \xffbyte")
		return
	}
	switch part := b.rig.disk[r.Offset:][:r.Length]; r.Command {
	case Read:
		copy(r.Data, part)
	case Write:
		copy(part, r.Data)
	case Trim, WriteZeroes:
		clear(part)
	case BlockStatus:
		contexts := make([][]Extent, b.contexts)
		for id := range contexts {
			contexts[id] = slices.Repeat([]Extent{{1, Status(id)}}, min(r.MaxExtents, len(part)))
		}
		r.Describe(contexts)
		return
	}
	r.Succeed()
}

func (b *backend) WaitFDs() []int { return nil }

func (b *backend) Close(hungUp bool) {
	b.rig.with(func() { b.rig.hangUps = append(b.rig.hangUps, hungUp) })
}
