package store

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"vhost-dedup/internal/store/engine"
	"vhost-dedup/internal/store/format"
	"vhost-dedup/internal/testkit/assert"
)

var simulationSeeds uint64 = 6

// TestSimulation runs hosts against one bucket on a fake clock. The seed chooses
// their work and their faults; requests made at the same instant may draw theirs
// in either order.
func TestSimulation(t *testing.T) {
	seen := map[string]int{}
	for seed := range simulationSeeds {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) { simulate(t, seed, seen) })
		})
	}
	t.Log(seen)
}

// A world is the bucket and what the hosts have been promised.
type world struct {
	t        *testing.T
	bucket   *bucket
	observer *Store         // which meets no fault
	late     sync.WaitGroup // requests that are still on their way

	mu      sync.Mutex
	random  *rand.Rand
	images  map[string]image // by the setting "image" of a version
	numbers map[string]ID
	kept    map[Ref]bool // pushed, and nobody has begun to forget it
	seen    map[string]int
}

func (w *world) intN(n int) int {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.random.IntN(n)
}

func (w *world) upTo(d time.Duration) time.Duration { return time.Duration(w.intN(int(d))) }

func (w *world) locked(do func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	do()
}

func (w *world) saw(what string, n int) { w.locked(func() { w.seen[what] += n }) }

// A process is one run of a host, until it is killed.
type process struct {
	*world
	killed atomic.Bool
	thaw   atomic.Int64 // it stands still until then
}

var errKilled = fmt.Errorf("%w: killed", engine.ErrRefused)

func (p *process) network(_ context.Context, r request) error {
	time.Sleep(p.upTo(200 * time.Millisecond))
	odds := 600
	if r.verb != "get" && r.verb != "list" {
		odds = 80 // the protocol turns on writes
	}
	fault := p.intN(odds)
	if fault < 3 && !r.is("put", heartbeatsPrefix) {
		p.thaw.Store(time.Now().Add(p.upTo(time.Minute)).UnixNano())
	}
	time.Sleep(time.Until(time.Unix(0, p.thaw.Load())))
	if p.killed.Load() {
		return errKilled
	}
	switch fault {
	case 3, 4:
		return errors.New("HTTP 503")
	case 5, 6:
		_ = r.apply()
		return errors.New("timed out")
	case 7, 8, 9:
		if r.verb != "get" {
			p.late.Go(func() {
				time.Sleep(p.upTo(3 * time.Minute))
				_ = r.apply()
			})
		}
		p.killed.CompareAndSwap(false, fault == 9)
		return errors.New("timed out")
	case 10:
		p.killed.Store(true)
		return errKilled
	}
	return r.apply()
}

// A simulatedHost is what survives a kill.
type simulatedHost struct {
	*world
	cacheDir string
	image    image
	parent   Version
	pins     []ID
}

func (h *simulatedHost) run(steps int) {
	for steps > 0 {
		p := &process{world: h.world}
		l := link{h.bucket, p.network, func() { time.Sleep(h.upTo(200 * time.Millisecond)) }}
		s, err := open(h.t.Context(), l, testKey, Options{CacheDir: h.cacheDir, Memory: MinMemory})
		if err != nil {
			continue
		}
		s.packSize, s.leastSaving, s.recentSlots = 2*format.MaxFrame, 1, 1
		for ; steps > 0 && !p.killed.Load(); steps-- {
			switch err := h.step(h.t.Context(), s); {
			case err == nil:
			case errors.Is(err, errKilled):
				h.saw("kills", 1)
			case errors.Is(err, ErrOvertaken):
				h.saw("overtaken prunes", 1)
			case errors.Is(err, ErrFenced):
				h.saw("pushes that met their fence", 1)
			case !errors.Is(err, ErrUnreachable):
				h.t.Error(err)
			}
		}
		s.Close()
	}
}

func (h *simulatedHost) step(ctx context.Context, s *Store) error {
	name := fmt.Sprint("disk", h.intN(2))
	switch n := h.intN(20); {
	case n < 7:
		return h.push(ctx, s, name)
	case n < 11:
		return h.forget(ctx, s, name)
	case n < 15:
		report, err := s.Prune(ctx, PruneOptions{})
		h.saw("deleted packs", report.DeletedPacks)
		h.saw("thinned packs", report.ThinnedPacks)
		h.saw("fences", report.FencedPushes)
		return err
	case n < 17:
		return h.pin(ctx, s, name)
	case n < 19 && len(h.pins) > 0:
		id := h.pins[0]
		if err := h.verifyPin(ctx, s, id); err != nil || h.intN(2) == 0 {
			return err
		}
		if h.intN(2) == 0 {
			if err := h.copyPin(ctx, s, id); err != nil {
				return err
			}
		}
		h.pins = h.pins[1:]
		return s.Unpin(ctx, id)
	}
	report, err := s.Check(ctx, CheckOptions{})
	for _, problem := range report.Problems {
		if err == nil && len(problem.Versions) > 0 { // a pin may have come too late
			return fmt.Errorf("check: %+v", problem)
		}
	}
	return err
}

func (h *simulatedHost) push(ctx context.Context, s *Store, name string) error {
	// Few contents, so that pushes often meet blocks that are about to be pruned.
	next := h.image.with(int64(h.intN(2)*format.Fanout+h.intN(4)), int64(1+h.intN(6)), content(h.intN(40)))
	spec, source, key := next.spec(name, h.parent.Ref), change{h.image, next}, string(NewID())
	if h.parent.Ref.ID == "" || h.intN(2) == 0 {
		spec.Parent, source.from = Ref{}, image{}
	}
	spec.Settings = map[string]string{"image": key}
	h.locked(func() { h.images[key] = next })
	v, err := s.Push(ctx, spec, source)
	if errors.Is(err, ErrParentGone) {
		h.parent = Version{}
		return nil
	} else if err != nil {
		return err
	}
	h.image, h.parent = next, v
	h.saw("pushes", 1)
	h.locked(func() {
		if h.numbers[v.Ref.String()] != "" {
			err = fmt.Errorf("%s was made twice", v.Ref)
		}
		h.numbers[v.Ref.String()] = v.Ref.ID
		if _, known := h.kept[v.Ref]; !known {
			h.kept[v.Ref] = true
		}
	})
	return err
}

// forget reads each version first, so that no harm to one goes unseen.
func (h *simulatedHost) forget(ctx context.Context, s *Store, name string) error {
	versions, err := s.List(ctx, name)
	for _, v := range versions[:max(len(versions)-h.intN(2), 0)] {
		harm := h.compareUncached(v)
		h.locked(func() {
			if kept, known := h.kept[v.Ref]; kept || !known {
				err = harm
			}
			h.kept[v.Ref] = false
		})
		if err == nil {
			err = s.Forget(ctx, v.Ref)
		}
		if err != nil && !errors.Is(err, ErrNotFound) {
			return err
		}
		err = nil
	}
	return err
}

func (w *world) imageOf(v Version) (m image) {
	w.locked(func() { m = w.images[v.Settings["image"]] })
	return m
}

// compareUncached reads a version straight from the bucket, in no time.
func (w *world) compareUncached(v Version) error {
	s := &Store{packReader: w.observer.newPackReader("", MinMemory)}
	return compare(w.t.Context(), s.NewReader(v, nil), w.imageOf(v))
}

func (h *simulatedHost) pin(ctx context.Context, s *Store, name string) error {
	id := NewID()
	v, err := s.Find(ctx, Ref{Name: name})
	if err == nil {
		err = s.Pin(ctx, id, v, "simulation")
	}
	if err == nil {
		h.pins = append(h.pins, id)
		h.saw("pins", 1)
	} else if errors.Is(err, ErrNotFound) {
		return nil
	}
	return err
}

func (h *simulatedHost) copyPin(ctx context.Context, s *Store, from ID) error {
	id := NewID()
	pin, err := s.FindPin(ctx, from)
	if err == nil {
		err = s.CopyPin(ctx, id, pin, "simulation")
	}
	if err == nil {
		h.pins = append(h.pins, id)
		h.saw("copied pins", 1)
	}
	return err
}

func (w *world) verifyPin(ctx context.Context, s *Store, id ID) error {
	pin, err := s.FindPin(ctx, id)
	if err != nil {
		return err
	}
	if err := w.compareUncached(pin.Version); err != nil {
		return err
	}
	return compare(ctx, s.NewReader(pin.Version, pool{}), w.imageOf(pin.Version))
}

func simulate(t *testing.T, seed uint64, seen map[string]int) {
	w := &world{
		t: t, bucket: newBucket(t), random: rand.New(rand.NewPCG(seed, 0)),
		images: map[string]image{}, numbers: map[string]ID{}, kept: map[Ref]bool{}, seen: seen,
	}
	s, ctx := w.bucket.host(t), t.Context()
	w.observer = s
	hosts := make([]*simulatedHost, 4)
	var running sync.WaitGroup
	for i := range hosts {
		hosts[i] = &simulatedHost{world: w, cacheDir: t.TempDir(), image: newImage(2 * format.Fanout)}
		running.Go(func() { hosts[i].run(25) })
	}
	running.Wait()
	w.late.Wait()
	mustPrune(t, s)

	for _, h := range hosts {
		for _, id := range h.pins {
			assert.OK(t, w.verifyPin(ctx, s, id))
		}
	}
	for _, pin := range assert.Must(s.Pins(ctx)) {
		assert.OK(t, s.Unpin(ctx, pin.ID))
	}
	verifySound(t, s)
	for _, v := range assert.Must(s.List(ctx, "")) {
		assert.OK(t, w.compareUncached(v))
		assert.OK(t, s.Forget(ctx, v.Ref))
		w.kept[v.Ref] = false
	}
	for ref, kept := range w.kept {
		assert.True(t, ref.String()+" was not lost", !kept)
	}
	mustPrune(t, s)
	assert.Equal(t, "packs left", len(w.bucket.list(format.Packs, "")), 0)
}
