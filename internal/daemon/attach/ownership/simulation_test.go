package ownership

import (
	"errors"
	"fmt"
	"iter"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"vhost-dedup/internal/store"
	"vhost-dedup/internal/testkit/assert"
)

var simulationSeeds, killSeeds uint64 = 100, 1

type fault int

const (
	none fault = iota
	kill
	delayAndKill // the request arrives after its sender's death
	refuse
	loseReply
	delay
	faults
)

// A simulation has three hosts whose VMs and operators all want one volume. Each
// actor is a coroutine, and the seed chooses which takes the next step.
type simulation struct {
	t      *testing.T
	random *rand.Rand
	choose func(step int) fault
	seen   map[string]int

	hosts   []*host
	actors  []*actor
	current *actor
	steps   int
	history []event

	ownerships []store.Ownership
	freed      map[uint32]store.Ownership // by prunes, with any record that has taken the number again
	missing    uint32                     // a record that the store has lost
	pruning    bool                       // hosts also stand still for long
	ending     bool                       // operators end migration
	versions   []version
	late       []func() error

	truth content          // what the next writer must find
	lost  map[content]bool // by take-overs
	point string           // where the VM last stopped
}

type event struct {
	host, what string
	fault      fault
}

type actor struct {
	run   *run
	next  func() (struct{}, bool)
	stop  func()
	yield func(struct{}) bool
}

var errKilled = errors.New("killed")

func newSimulation(t *testing.T, seed uint64, seen map[string]int) *simulation {
	s := &simulation{t: t, random: rand.New(rand.NewPCG(seed, 0)), seen: seen, choose: func(int) fault { return none }}
	s.freed, s.lost = map[uint32]store.Ownership{}, map[content]bool{}
	for _, name := range []string{"a", "b", "c"} {
		s.hosts = append(s.hosts, &host{id: store.Host{ID: store.ID(name), Name: name}})
	}
	return s
}

func (s *simulation) require(holds bool, format string, args ...any) {
	if !holds {
		for i := max(len(s.history)-80, 0); i < len(s.history); i++ {
			s.t.Log(i+1, s.history[i])
		}
		s.t.Fatalf(format, args...)
	}
}

func (s *simulation) latest() store.Ownership {
	if len(s.ownerships) == 0 {
		return store.Ownership{}
	}
	return s.ownerships[len(s.ownerships)-1]
}

// stored returns what the store has under a record's number.
func (s *simulation) stored(number uint32) (d store.Ownership, exists bool) {
	if d, freed := s.freed[number]; freed || int(number) > len(s.ownerships) || number == s.missing {
		return d, d.Number > 0
	}
	return s.ownerships[number-1], true
}

func (s *simulation) isLive(version store.Ref) bool { return !s.versions[version.Number-1].forgotten }

// prune spares the shortest tail. Its deletions come to pass late, and in any order.
func (s *simulation) prune() {
	newestFirst := func(yield func(store.Ownership) bool) {
		for number := uint32(len(s.ownerships)); number > 0; number-- {
			if d, exists := s.stored(number); exists && !yield(d) {
				return
			}
		}
	}
	for _, number := range store.SpareOwnerships(newestFirst, 1, s.isLive) {
		s.late = append(s.late, func() error {
			s.seen["record pruned"]++
			s.freed[number] = store.Ownership{}
			return nil
		})
	}
}

func (s *simulation) deliverAll() {
	for _, effect := range s.late {
		_ = effect()
	}
	s.late = nil
}

// step lets others run, and returns the fault that r meets next.
func (s *simulation) step(r *run, what string) fault {
	if s.current == nil {
		return none
	}
	if !s.current.yield(struct{}{}) {
		panic(errKilled)
	}
	s.steps++
	f := s.choose(s.steps)
	s.history = append(s.history, event{r.id.Name, what, f})
	if f == kill {
		s.die(r)
	}
	return f
}

func (s *simulation) die(r *run) {
	r.run = nil
	panic(errKilled)
}

func (s *simulation) spawn(r *run, act func()) {
	a := &actor{run: r}
	a.next, a.stop = iter.Pull(func(yield func(struct{}) bool) {
		defer func() {
			if cause := recover(); cause != nil && cause != errKilled { //nolint:errorlint // it is never wrapped
				panic(cause)
			}
		}()
		for a.yield = yield; ; {
			s.step(r, "idle")
			act()
		}
	})
	s.actors = append(s.actors, a)
}

// boot starts a daemon. The first host has the volume, and the others receive it.
func (s *simulation) boot(h *host) *run {
	if h != s.hosts[0] && h.local.Name == "" && h.id != s.latest().Owner {
		if s.latest().Version.Number == 0 || s.latest().Ended {
			return nil
		}
		h.local, h.content = LocalRecord{Name: "disk", Me: h.id, Ownership: s.latest()}, -1
	}
	h.run = &run{simulation: s, host: h}
	h.run.volume = New(h.run, "serial", h.local)
	return h.run
}

func (s *simulation) play(steps int) {
	for s.steps < steps {
		s.reap()
		for _, h := range s.hosts {
			if h.run == nil && h.down == 0 && s.random.IntN(8) == 0 {
				if r := s.boot(h); r != nil {
					s.spawn(r, r.reconcile)
					s.spawn(r, r.runVM)
					s.spawn(r, r.operate)
				}
			}
		}
		if s.pruning {
			s.pruneAndFreeze()
		}
		if len(s.late) > 0 && s.random.IntN(20) == 0 {
			i := s.random.IntN(len(s.late))
			_ = s.late[i]()
			s.late = slices.Delete(s.late, i, i+1)
		}
		if len(s.actors) > 0 {
			// Bursts let one actor fall far behind another.
			s.current = s.actors[s.random.IntN(len(s.actors))]
			for burst := 1 + s.random.IntN(12); burst > 0 && s.current.run.run == s.current.run && s.current.run.thaw <= s.steps; burst-- {
				s.current.next()
			}
		}
		needed := s.latest().Version.Number
		s.require(needed == 0 || s.latest().Ended || !s.versions[needed-1].forgotten, "the record's version is forgotten")
	}
}

func (s *simulation) pruneAndFreeze() {
	s.steps++ // time passes while all stand still
	switch h := s.hosts[s.random.IntN(len(s.hosts))]; s.random.IntN(40) {
	case 0:
		s.prune()
	case 1:
		s.prune()
		s.deliverAll()
	case 2:
		if h.id != s.latest().Owner || s.random.IntN(4) == 0 {
			h.thaw = s.steps + s.random.IntN(1000)
		}
	}
}

// reap ends the actors of daemons that have died.
func (s *simulation) reap() {
	s.actors = slices.DeleteFunc(s.actors, func(a *actor) bool {
		if a.run.run != a.run {
			a.stop()
		}
		return a.run.run != a.run
	})
}

func (r *run) chance(in int) bool { return r.random.IntN(in) == 0 }

func (r *run) reconcile() {
	switch ctx := r.t.Context(); {
	case r.ending && r.chance(4):
		_ = r.volume.EndMigration(ctx, r.chance(2))
	case !r.ending && r.host == r.hosts[0] && r.volume.LocalRecord().Ownership.Version.Number == 0:
		_ = r.volume.Send(ctx, "disk", r.id, PushOptions{})
	default:
		_ = r.volume.Reconcile(ctx, Tasks{Push: r.chance(4) || r.pruning, Precopy: r.chance(8), Leaving: r.chance(2), Lingering: r.chance(2), Awaiting: r.chance(3), Tidy: r.chance(3)})
	}
}

// runVM starts the VM where it last stopped: as a target, or as a source whose move has failed.
func (r *run) runVM() {
	r.use(WriteRequest{Point: r.point, RanHere: r.chance(2)}, func() {
		if r.chance(2) {
			r.write()
			r.point = fmt.Sprint(r.steps)
		}
		r.stop.Point = r.point
	})
	for range r.random.IntN(30) {
		r.step(r, "paused")
	}
}

func (r *run) operate() {
	var victim *host
	defer func() {
		if victim != nil {
			victim.down--
		}
	}()
	switch r.random.IntN(60) {
	case 3, 4, 5:
		r.lazy = false
	case 0:
		r.use(WriteRequest{}, r.write)
	case 1:
		r.use(WriteRequest{Take: true}, func() {})
		_ = r.volume.Withdraw(r.t.Context())
	case 2:
		r.use(WriteRequest{Force: true, Seizing: func(d store.Ownership) {
			// The owner is stopped only now. An earlier release needs the operator's word from its reading of the record on.
			if r.earlier && d != r.latest() && r.isLive(d.Version) {
				r.die(r)
			}
			if victim != nil {
				victim.down--
			}
			victim = r.hosts[slices.IndexFunc(r.hosts, func(h *host) bool { return h.id == d.Owner })]
			victim.run, victim.down = nil, victim.down+1
		}}, func() {})
	}
}

func (r *run) use(w WriteRequest, work func()) {
	if r.volume.Begin(r.t.Context(), w) != nil {
		return
	}
	r.writers++
	r.stop.Point = ""
	r.requireSoleWriter()
	r.step(r, "running")
	work()
	r.writers--
	r.volume.End()
}

func (r *run) write() {
	r.step(r, "write")
	r.requireSoleWriter()
	r.content, r.truth = content(r.steps), content(r.steps)
}

func (r *run) requireSoleWriter() {
	r.require(r.content == r.truth, "%s may write content %d, but the volume's is %d", r.id.Name, r.content, r.truth)
	r.require(!r.fenced, "%s may write, but is fenced", r.id.Name)
	for _, h := range r.hosts {
		r.require(h == r.host || h.run == nil || h.run.writers == 0, "%s and %s may both write", r.id.Name, h.id.Name)
	}
}

// changeOwner checks that nothing is lost but what Loss names.
func (s *simulation) changeOwner(from, to store.Ownership) {
	if to.Version.Number == 0 {
		return // the first record again, after a crash
	}
	got := s.versions[to.Version.Number-1].content
	if from.Offered {
		s.seen["move"]++
		s.require(got == s.truth, "an offer has content %d, but the volume's is %d", got, s.truth)
		return
	}
	s.seen["take-over"]++
	s.require(to.Seized && (got == s.truth || int64(s.truth) > from.Saved.Unix()), "a write from before %d is lost", from.Saved.Unix())
	s.truth, s.lost[s.truth] = got, got != s.truth
}

// heal ends all faults, and checks that every host in turn can get the volume with no loss.
func (s *simulation) heal() {
	for _, h := range s.hosts {
		h.run = nil
	}
	s.reap()
	s.current = nil
	s.deliverAll()
	ctx, first, takeOvers := s.t.Context(), s.boot(s.hosts[0]), s.seen["take-over"]
	if s.latest().Version.Number == 0 {
		assert.OK(s.t, first.volume.Send(ctx, "disk", first.id, PushOptions{}))
	}
	runs := []*run{first, s.boot(s.hosts[1]), s.boot(s.hosts[2])}
	for _, r := range runs {
		for tries := 0; ; tries++ {
			err := r.volume.Begin(ctx, WriteRequest{Take: true, Force: s.latest().Offered})
			if err == nil {
				break
			}
			s.require(tries < 5, "%s cannot get the volume: %v", r.id.Name, err)
			for _, other := range runs {
				_ = other.volume.Reconcile(ctx, Tasks{})
			}
		}
		r.write()
		r.volume.End()
	}
	s.require(s.seen["take-over"] == takeOvers, "the volume had to be taken by force")
	assert.OK(s.t, runs[2].volume.Reconcile(ctx, Tasks{Push: true, Tidy: true}))
	kept := slices.DeleteFunc(s.versions, func(v version) bool { return v.forgotten })
	s.require(len(kept) == 1, "%d versions are left", len(kept))
}

func withFaults(t *testing.T, seed uint64, seen map[string]int) *simulation {
	s := newSimulation(t, seed, seen)
	s.choose = func(int) fault {
		if s.random.IntN(10<<(seed%4)) > 0 {
			return none
		}
		return 1 + fault(s.random.IntN(int(faults-1)))
	}
	return s
}

// Operators end migration at some point, forced or not, and the VMs go on trying.
func TestSimulationOfStays(t *testing.T) {
	var ended uint64
	for seed := range simulationSeeds {
		s := withFaults(t, seed, map[string]int{})
		s.play(100 + int(seed%500))
		s.ending = true
		s.play(1500)
		for _, a := range s.actors {
			a.stop()
		}
		if s.latest().Ended {
			ended++
		}
	}
	assert.True(t, "most migrations ended", ended > simulationSeeds/2)
}

// TestSimulation has faults at random. Replay one with -run 'TestSimulation/SEED$'.
func TestSimulation(t *testing.T) {
	seen, ran := map[string]int{}, uint64(0)
	for seed := range simulationSeeds {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			s := withFaults(t, seed, seen)
			s.play(2000)
			s.heal()
			ran++
		})
	}
	t.Log(seen)
	assert.True(t, "there were moves and take-overs", ran < simulationSeeds || seen["move"] > int(ran) && seen["take-over"] > int(ran))
}

// Old records are pruned, while hosts of this release and of an earlier one stand still for long.
func TestSimulationOfPrunes(t *testing.T) {
	seen := map[string]int{}
	for seed := range simulationSeeds {
		s := withFaults(t, seed, seen)
		s.pruning = true
		for _, h := range s.hosts {
			h.earlier = s.random.IntN(2) == 0
		}
		s.play(4000)
		s.heal()
	}
	t.Log(seen)
	for _, event := range []string{"move", "take-over", "snapshot", "record pruned", "number taken again"} {
		assert.True(t, "there was a "+event, seen[event] > int(simulationSeeds)/4)
	}
}

// TestFaultAtEveryStep repeats a history of two moves, with each fault at each of its steps.
func TestFaultAtEveryStep(t *testing.T) {
	for seed := range killSeeds {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			plain, seed := briskHistory(t, seed)
			for at, e := range plain {
				if e.what == "idle" || e.what == "paused" {
					continue
				}
				for f := kill; f < faults; f++ {
					s := newSimulation(t, seed, map[string]int{})
					s.choose = func(step int) fault {
						if step == at+1 {
							return f
						}
						return none
					}
					s.play(at + 150)
					s.heal()
				}
			}
		})
	}
}

// briskHistory returns the nth seed that has two moves within few steps, and those steps.
func briskHistory(t *testing.T, nth uint64) ([]event, uint64) {
	for seed := nth << 32; ; seed++ {
		s := newSimulation(t, seed, map[string]int{})
		s.play(350)
		brisk := s.seen["move"] >= 2
		if s.heal(); brisk {
			return s.history, seed
		}
	}
}

func TestSimulationReplays(t *testing.T) {
	one, other := newSimulation(t, 7, map[string]int{}), newSimulation(t, 7, map[string]int{})
	for _, s := range []*simulation{one, other} {
		s.play(1000)
		s.heal()
	}
	assert.True(t, "a seed has one history", slices.Equal(one.history, other.history) && maps.Equal(one.seen, other.seen))
}

func TestOwnerNeedsNoStoreUnlessAsked(t *testing.T) {
	s, ctx := newSimulation(t, 0, map[string]int{}), t.Context()
	r := s.boot(s.hosts[0])
	assert.OK(t, r.volume.Send(ctx, "disk", r.id, PushOptions{}))
	r.stop.Point = "here"
	assert.OK(t, r.volume.Reconcile(ctx, Tasks{Leaving: true, Lingering: true}))
	r.volume.world = nil // any request would panic
	for _, w := range []WriteRequest{{}, {Point: "here", RanHere: true}, {Point: "rebooted", RanHere: true}} {
		assert.OK(t, r.volume.Begin(ctx, w))
		r.volume.End()
	}
	assert.OK(t, New(nil, "serial", LocalRecord{}).Begin(ctx, WriteRequest{}))
}
