package dedup

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"testing"

	"vhost-dedup/dedup/internal/ioqueue"
	"vhost-dedup/dedup/internal/ledger"

	"vhost-dedup/internal/testkit/assert"
)

var errDown = errors.New("the remote is down")

// fakeRemote has one version, whatever the reference: content, and then a hole up to size.
type fakeRemote struct {
	content []byte
	size    int64

	mu      sync.Mutex
	down    bool
	hanging bool
	damaged int64 // an offset, if not zero
	fetched int64
	pins    map[string]bool
}

func newFakeRemote(content []byte, size int64) *fakeRemote {
	return &fakeRemote{content: content, size: size, pins: map[string]bool{}}
}

func (f *fakeRemote) set(change func()) {
	f.mu.Lock()
	defer f.mu.Unlock()
	change()
}

func (f *fakeRemote) pinned() (n int)       { f.set(func() { n = len(f.pins) }); return n }
func (f *fakeRemote) bytesFetched() (n int) { f.set(func() { n = int(f.fetched) }); return n }

func (f *fakeRemote) Pin(_ context.Context, ref string) error {
	f.set(func() { f.pins[ref] = true })
	return nil
}

func (f *fakeRemote) Unpin(_ context.Context, ref string) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.down {
		return errDown
	}
	delete(f.pins, ref)
	return nil
}

func (f *fakeRemote) Open(context.Context, string) (Remote, error) { return f, nil }

func (f *fakeRemote) ReadAt(ctx context.Context, p []byte, off int64) error {
	f.mu.Lock()
	if f.hanging {
		f.mu.Unlock()
		<-ctx.Done()
		return ctx.Err()
	}
	defer f.mu.Unlock()
	switch end := off + int64(len(p)); {
	case f.down:
		return errDown
	case end > f.size || f.damaged != 0 && off <= f.damaged && f.damaged < end:
		return fmt.Errorf("an object is %w", ErrDamaged)
	}
	n := copy(p, f.content[min(off, int64(len(f.content))):])
	clear(p[n:])
	f.fetched += int64(n)
	return nil
}

func (f *fakeRemote) NextData(_ context.Context, off int64) (start, end int64, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	switch {
	case f.down:
		return 0, 0, errDown
	case off >= int64(len(f.content)):
		return f.size, f.size, nil
	}
	return off, int64(len(f.content)), nil
}

// pull publishes a lazy volume.
func (f *fakeRemote) pull(t *testing.T, p *Pool, name string) *Volume {
	t.Helper()
	v := assert.Must(p.StagePull(t.Context(), Pull{Ref: "remote", Size: f.size, Name: name}))
	assert.OK(t, v.Publish())
	return v
}

// push returns the changes since the volume's base, and gives it a new one.
func push(t *testing.T, v *Volume, ref string) (changes []Change) {
	t.Helper()
	snapshot := assert.Must(v.pool.StageSnapshot(v.Info().Name))
	assert.OK(t, snapshot.ChangesSinceBase(t.Context(), false, func(c Change) error { changes = append(changes, c); return nil }))
	assert.OK(t, errors.Join(v.SetBase(snapshot, ref), snapshot.Abandon()))
	return changes
}

// expectChanges takes first blocks and counts, which are negative for holes.
func expectChanges(t *testing.T, got []Change, want ...int64) {
	t.Helper()
	var changes []Change
	for i := 0; i < len(want); i += 2 {
		changes = append(changes, Change{Offset: want[i] * BlockSize, Length: max(want[i+1], -want[i+1]) * BlockSize, Hole: want[i+1] < 0})
	}
	assert.Equal(t, "changes", fmt.Sprint(got), fmt.Sprint(changes))
}

const pieceBlocks = ioqueue.PieceBlocks

// fillAll takes each backing through all its stages.
func fillAll(t *testing.T, p *Pool) {
	t.Helper()
	for _, task := range p.tasks("fill") {
		assert.True(t, "the fill succeeds", !task.run())
	}
}

// fillOldest tries that with one, and returns why it has failed.
func (r *rig) fillOldest() error {
	if r.runTask("fill") {
		return *r.failure.Load()
	}
	return nil
}

func (v *Volume) backing() *Volume {
	return &Volume{v.pool, v.pool.volumes.Get(v.pool.meta(), v.state().Backing)}
}

// entries counts the volumes, hidden ones too.
func (p *Pool) entries() int {
	return ledger.Get(p.ledger, func(tx *ledger.Tx) int { return len(tx.Catalog.All()) })
}
